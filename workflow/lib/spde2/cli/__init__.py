"""The `spde2` command. Its modules import the numerical stack only once a command runs."""

import argparse
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from spde2.cli import analyze, monitor, reproduce
from spde2.errors import Spde2Error
from spde2.version import __version__

FAILED, MISUSED, INTERRUPTED = 1, 2, 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(MISUSED, f"{self.prog}: {_one_line(message)} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="spde2",
        description="The field, its rate of change, a forecast and new sources from a noisy movie.",
        epilog="Start with: spde2 analyze FILE --out DIR",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"spde2 {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name, module, summary in (
        ("analyze", analyze, "fit a stack of frames and write a report"),
        ("monitor", monitor, "watch frames as they arrive and raise alarms"),
        ("reproduce", reproduce, "run the paper's workflow in this directory"),
    ):
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def parse(argv: Sequence[str] | None = None) -> argparse.Namespace:
    parser = build_parser()
    args, rest = parser.parse_known_args(argv)
    if args.command == "reproduce":
        args.snakemake = rest
    elif rest:
        name = " ".join(filter(None, ["spde2", args.command]))
        _Parser(prog=name).error(f"unrecognized arguments: {' '.join(rest)}")
    elif args.command is None:
        parser.print_help()
        parser.exit(MISUSED)
    return args


def main(argv: Sequence[str] | None = None) -> int:
    args = parse(argv)
    for stream in (sys.stdout, sys.stderr):
        # A file's or a variable's name must not crash a terminal that cannot show it.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        with _interruptible():
            return int(args.run(args))
    except Spde2Error as error:
        return _stop(str(error), FAILED)
    except MemoryError:
        return _stop("out of memory: take a smaller box or a shorter time range", FAILED)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        return _stop(f"{where}{error.strerror or error}", FAILED)


@contextmanager
def _interruptible() -> Iterator[None]:
    """Ctrl-C, or a scheduler's SIGTERM, unwinds the command and ends it with one line."""
    received = []

    def interrupt(number: int, frame: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    earlier = {
        number: signal.signal(number, interrupt)
        for number in (signal.SIGINT, signal.SIGTERM)
        if signal.getsignal(number) != signal.SIG_IGN
    }
    try:
        yield
    except BaseException:
        if not received:
            raise
        # An extension module that is interrupted as it loads raises ImportError instead, and
        # can crash the interpreter's shutdown. The command has tidied up by now.
        os._exit(_stop("interrupted; earlier results are untouched", INTERRUPTED))
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _stop(message: str, status: int) -> int:
    print(f"spde2: {_one_line(message)}", file=sys.stderr, flush=True)
    return status


def _one_line(message: str) -> str:
    """Names from users' files may hold line breaks or terminal escapes."""
    return "".join(c if c.isprintable() else " " for c in message)
