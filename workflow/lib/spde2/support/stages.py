"""Telling the user what a long command is doing. Standard error is kept for the one error line."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from spde2.support.progress import listening

TERMINAL_TICK, LOG_TICK = 0.5, 30.0  # seconds


class Progress:
    """One line for each stage, with a clock, and a count of frames where the stage gives one."""

    def __init__(self, quiet: bool = False) -> None:
        self._quiet = quiet
        self._live = sys.stdout.isatty()
        self._count = ""

    def say(self, text: str, end: str = "\n") -> None:
        if self._quiet:
            return
        try:
            print("".join(c if c.isprintable() or c == "\r" else " " for c in text), end=end)
            sys.stdout.flush()
        except OSError:
            # A closed pipe or a full log must not cost the results.
            self._quiet = True
            sys.stdout = None

    def _reached(self, done: int, total: int) -> None:
        self._count = f" frame {done} of {total}," if done else ""

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        began = time.monotonic()
        finished = threading.Event()
        self._count = ""

        def show(end: str) -> None:
            line = f"{name} ...{self._count} {time.monotonic() - began:.0f} s"
            self.say(line.ljust(79) if self._live else line, end)

        def tick() -> None:
            while not finished.wait(TERMINAL_TICK if self._live else LOG_TICK):
                show("\r" if self._live else "\n")

        self.say(f"{name} ...", "\r" if self._live else "\n")
        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            with listening(self._reached):
                yield
        finally:
            finished.set()
            clock.join()
            if self._live:
                self._count = ""
                show("\n")
