"""What each tuned constant and each mechanism is worth: halve it, double it, or switch it off.

    python -m benchmarks.sensitivity [ENGINE ...] [--only WORD] [--jobs N]

Each variant is scored by `suites`, in a process of its own. A cell gives the score that moves
furthest, and by how much; plus is worse. These are statistics, not timings. It needs `fork`.
"""

import argparse
import logging
import multiprocessing
import os
import pkgutil
import sys
import warnings
from collections.abc import Iterator
from dataclasses import asdict
from functools import cache
from importlib import import_module
from typing import Any

from benchmarks import measured
from benchmarks.mechanisms import MECHANISMS, Off
from benchmarks.suites import SUITES
from benchmarks.tables import table

from spde2.detection.threshold import simulated_threshold
from spde2.support import threads

# Each engine's package, which has a `tuning`, and the suites that its constants bear on.
ENGINES = {
    "filters": ("filters", "transport streaming"),
    "motion": ("motion", "transport"),
    "forecasting": ("forecasting", "transport"),
    "transport": ("fitting.transport", "transport_fit"),
    "fitting": ("fitting", "fitting"),
    "waves": ("filters.waves", "waves"),
    "sources": ("sources", "sources"),
    "detection": ("detection", "detector"),
    "stations": ("stations", "stations"),
}
_ONLY_WITH_SOURCES = ("guess_error", "still_memory")  # constants that no other suite reaches
NOTICED = 0.005  # a smaller change of a score is shown as none
_QUEUE: list[Off] = []  # which forked workers inherit, since a stand-in cannot be pickled


def scores(suites: str) -> dict[str, float]:
    return {name: float(value) for suite in suites.split() for name, value in SUITES[suite]()}


unchanged = cache(scores)  # which also fills the caches that the variants share


def owner_of(target: str) -> tuple[Any, str]:
    """The module, class or `Tuning` that holds a target, and the target's name there."""
    path, _, name = target.rpartition(".")
    return pkgutil.resolve_name(f"spde2.{path}"), name


def scored_with(number: int) -> dict[str, float] | str:
    """The scores with one of `_QUEUE`, which is never undone; or the error that it leads to."""
    variant = _QUEUE[number]
    owner, name = owner_of(variant.target)
    (setattr if isinstance(owner, type) else object.__setattr__)(owner, name, variant.stand_in)
    simulated_threshold.cache_clear()  # it depends on the templates
    try:
        return scores(variant.suites)
    except Exception as error:
        return type(error).__name__


def constants(engine: str) -> Iterator[tuple[str, list[Off]]]:
    """Each of the engine's tuned constants, with its half and its double."""
    package, suites = ENGINES[engine]
    for name, value in asdict(import_module(f"spde2.{package}.tuning").TUNING).items():
        scored_by = "sources" if name in _ONLY_WITH_SOURCES else suites
        target = f"{package}.tuning.TUNING.{name}"
        yield (
            f"`{name}` = {value:g}",
            [Off(scored_by, target, type(value)(value * k)) for k in (0.5, 2)],
        )


def cell(found: dict[str, float] | str, base: dict[str, float]) -> str:
    if isinstance(found, str):
        return f"fails ({found})"
    changes = {name: value / base[name] - 1 for name, value in found.items()}
    name = max(changes, key=lambda each: abs(changes[each]))
    return f"{changes[name]:+.1%} {name}" if abs(changes[name]) >= NOTICED else ""


def report(engine: str, only: str, jobs: int) -> None:
    switches = [(name, [off]) for name, off in MECHANISMS.get(engine, {}).items()]
    for header, rows in (
        ([f"Mechanism of `{engine}`", "Switched off"], switches),
        ([f"Constant of `{engine}`", "Halved", "Doubled"], list(constants(engine))),
    ):
        rows = [row for row in rows if only in row[0]]
        suites = {suite for _, variants in rows for suite in variants[0].suites.split()}
        base = {name: value for suite in suites for name, value in unchanged(suite).items()}
        _QUEUE[:] = [off for _, variants in rows for off in variants]
        with multiprocessing.get_context("fork").Pool(jobs, maxtasksperchild=1) as pool:
            found = pool.imap(scored_with, range(len(_QUEUE)))
            cells = [
                [name, *(cell(next(found), base) for _ in variants)] for name, variants in rows
            ]
        if cells:
            table(header, cells)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("engines", nargs="*", help=f"of {', '.join(ENGINES)} (default: all)")
    parser.add_argument("--only", default="", help="just those whose name holds this")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    args = parser.parse_args(arguments or [])
    if set(args.engines) - set(ENGINES):
        parser.error(f"choose engines among {', '.join(ENGINES)}")
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    threads.limit(1)
    for engine in (args.engines or ENGINES) if measured.is_here() else ():
        report(engine, args.only, args.jobs)


if __name__ == "__main__":
    main(sys.argv[1:])
