"""The flags that `analyze` and `monitor` have in common."""

import argparse
import math

from spde2.errors import Spde2Error
from spde2.models.registry import OPERATORS


def add_operator(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--operator",
        metavar="NAME",
        help=f"another operator for second_order: {', '.join(OPERATORS)}, or your own in a file "
        "that is run, as in mine.py or mine.py:name. Give your own again with --params",
    )


def add_winds(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--wind",
        nargs="+",
        action="extend",
        metavar="FILE",
        help="a weather model's u and v (NetCDF, Zarr or GRIB), as a first guess of the transport "
        "model's flow",
    )
    group.add_argument(
        "--wind-var", nargs=2, metavar=("U", "V"), help="their names, if the file has several"
    )
    group.add_argument(
        "--wind-level", type=level, metavar="LEVEL", help="their level, if it has several"
    )


def check_winds(args: argparse.Namespace) -> None:
    for flag, value in (("--wind-var", args.wind_var), ("--wind-level", args.wind_level)):
        if value is not None and args.wind is None:
            raise Spde2Error(f"{flag} needs --wind FILE: say where the winds are")


def add_validity(group: argparse._ArgumentGroup) -> None:
    """The options that say which values count as seen."""
    group.add_argument(
        "--quality",
        choices=("high", "medium", "low"),
        default="low",
        help="the lowest quality to accept in raw GOES files (default: low)",
    )
    group.add_argument(
        "--missing",
        nargs="+",
        action="extend",
        type=level,
        metavar="VALUE",
        help="values that mean that nothing was seen, though the files do not say so",
    )


def count(text: str) -> int:
    if not text.strip().isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def level(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number")
    return value
