"""`spde2 monitor`: watch frames as they arrive, and write each alarm as a line of JSON."""

import argparse
import itertools
import json
import logging
import math
import time
from collections.abc import Sequence
from dataclasses import asdict
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spde2.cli import shared
from spde2.errors import Spde2Error
from spde2.models.registry import MODELS, model_class

if TYPE_CHECKING:
    from spde2.monitoring.feed import Feed

_USUAL = "second_order"
_BUCKET_ONLY = ("place", "window", "product", "since", "until")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s (DIRECTORY | --goes N --place LON LAT) --out DIR [options]"
    parser.description = (
        "Watch frames as they arrive. Each alarm is printed and added to DIR/alarms.jsonl. "
        "Stop it in any way; the same command then continues where it was."
    )
    parser.add_argument("directory", nargs="?", type=Path, metavar="DIRECTORY", help="of frames")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="DIR", help="for the checkpoint and the logs"
    )
    parser.add_argument("--once", action="store_true", help="take what is there now, and stop")

    modelling = parser.add_argument_group("the model")
    model = modelling.add_mutually_exclusive_group()
    model.add_argument("--params", metavar="FILE", help="use the fit in this params.json")
    model.add_argument(
        "--model",
        choices=MODELS,
        help="fit this one to the first frames (default: second_order, or transport with --wind)",
    )
    shared.add_operator(modelling)
    modelling.add_argument(
        "--medium", action="store_true", help="fit second_order with a map of the waves' speed"
    )
    shared.add_winds(modelling)

    ahead = parser.add_argument_group("forecasts, to DIR/forecast.nc at each frame")
    ahead.add_argument("--forecast", type=shared.count, metavar="STEPS", help="frames ahead")
    ahead.add_argument(
        "--above", type=shared.level, metavar="LEVEL", help="map the chance of passing this level"
    )
    ahead.add_argument(
        "--members", type=shared.count, metavar="N", help="that it is counted from (default: 20)"
    )

    alarms = parser.add_argument_group("alarms")
    alarms.add_argument(
        "--start", type=int, metavar="N", help="frames that show what is usual (default: 48)"
    )
    alarms.add_argument(
        "--run-length",
        type=_positive,
        metavar="N",
        help="mean number of frames between false alarms (default: 2000)",
    )

    alarms.add_argument(
        "--direction",
        choices=("up", "down", "both"),
        help="watch for rises, as of a fire's heat, for falls, or for both (default: both)",
    )

    read = parser.add_argument_group("what to read")
    read.add_argument("--var", metavar="NAME", help="the variable, if the files have several")
    read.add_argument(
        "--band",
        type=int,
        metavar="N",
        help="1 to 16, where a GOES product has several; 7 shows the heat of fires",
    )
    read.add_argument(
        "--box", nargs="+", metavar="EDGE", help="WEST SOUTH EAST NORTH, of a directory's files"
    )
    shared.add_validity(read)
    read.add_argument(
        "--interval",
        type=_positive,
        metavar="SECONDS",
        help="between looks for new files (default: 2, or 60 for the bucket)",
    )
    read.add_argument(
        "--patience",
        type=_positive,
        metavar="SECONDS",
        help="for which an unreadable file holds back the later ones (default: 15)",
    )

    goes = parser.add_argument_group("the GOES bucket")
    goes.add_argument("--goes", type=int, choices=range(16, 20), metavar="N", help="16 to 19")
    goes.add_argument("--place", nargs=2, type=float, metavar=("LON", "LAT"), help="the centre")
    goes.add_argument(
        "--window", nargs=2, type=int, metavar=("NY", "NX"), help="in pixels (default: 40 40)"
    )
    goes.add_argument("--product", help="such as ABI-L2-CMIPC (default: ABI-L2-AODC)")
    goes.add_argument("--since", type=_moment, metavar="TIME", help="in UTC (default: now)")
    goes.add_argument("--until", type=_moment, metavar="TIME", help="the last scan to take")


def run(args: argparse.Namespace) -> int:
    _check(args)
    _log_to_terminal()

    from spde2 import api
    from spde2.detection.matched import check_open_watch
    from spde2.models.operators import finding
    from spde2.monitoring import monitor
    from spde2.monitoring.feed import Arrival
    from spde2.monitoring.first_fit import first_fit
    from spde2.monitoring.store import CHECKPOINT, Store

    start = monitor.DEFAULT_START if args.start is None else args.start
    check_open_watch(start, args.run_length or monitor.DEFAULT_RUN_LENGTH)
    feed = _feed(args)
    operator = finding.found(args.operator)
    fit = api.load(args.params, operator=operator) if args.params else None
    model = args.model or ("transport" if args.wind else _USUAL)
    _check_moves(fit.model if fit else model, args)
    arrived: list[Arrival] = []
    if fit is None and not (args.out / CHECKPOINT).exists():
        Store(args.out).close()  # a folder that cannot be used should not cost the wait
        fit, arrived = first_fit(feed, start, model, args.once, operator, args.medium)
    settings = ("start", "run_length", "direction", "forecast", "above", "members")
    given = {name: getattr(args, name) for name in settings}
    with monitor.Monitor(fit, args.out, operator=operator, **given) as watcher:
        if args.model not in (None, watcher.fit.model):
            raise Spde2Error(
                f"the checkpoint in {args.out} is of the {watcher.fit.model} model: leave --model "
                "out to continue it, or choose another folder"
            )
        if args.medium and not watcher.fit.fitted.medium:
            raise Spde2Error(
                f"the checkpoint in {args.out} has one speed for all places: leave --medium out to "
                "continue it, or choose another folder"
            )
        _check_moves(watcher.fit.model, args)
        if watcher.fit.covariates:
            feed = _feed(args, list(watcher.fit.covariates))
        for alarm in itertools.chain(watcher.take(arrived), watcher.follow(feed, once=args.once)):
            print(json.dumps(asdict(alarm)), flush=True)
        if not watcher.frames:
            raise Spde2Error("no frame could be taken: check the source and the messages above")
        logging.getLogger("spde2").info("%d frames taken in all", watcher.frames)
    return 0


def _check_moves(model: str, args: argparse.Namespace) -> None:
    if args.wind and not model_class(model).moves:
        raise Spde2Error(f"--wind is not for the {model} model: leave it out, or use transport")


def _check(args: argparse.Namespace) -> None:
    shared.check_winds(args)
    if args.medium and args.model not in (None, _USUAL):
        raise Spde2Error(f"--medium changes only the alarms of {_USUAL}: leave out it or --model")
    for name in ("params", "operator", "wind") if args.medium else ():
        if getattr(args, name):
            raise Spde2Error(f"--medium is not offered with --{name}: leave one out")
    if args.above is not None and args.forecast is None:
        raise Spde2Error("--above needs --forecast STEPS: say how many frames ahead")
    if args.members and args.above is None:
        raise Spde2Error("--members needs --above LEVEL: say which level's chance to map")
    if args.missing and args.goes is not None:
        raise Spde2Error("--missing is for a directory's files: leave it out")
    if (args.directory is None) == (args.goes is None):
        raise Spde2Error("give either a directory of frames or --goes with a satellite's number")
    if args.goes is None:
        for name in _BUCKET_ONLY:
            if getattr(args, name) is not None:
                raise Spde2Error(f"--{name} is for the bucket: leave it out, or use --goes")
        if args.directory.resolve() == args.out.resolve():
            raise Spde2Error("--out is the watched directory: choose another")
    elif args.place is None or args.box is not None:
        raise Spde2Error("--goes watches a window round a place: give --place LON LAT, not --box")
    elif not (abs(args.place[0]) <= 360 and abs(args.place[1]) <= 90):
        raise Spde2Error("--place is not on the Earth: give the longitude, then the latitude")
    elif args.window is not None and min(args.window) < 4:
        raise Spde2Error("--window is too small: give at least 4 pixels each way")


def _feed(args: argparse.Namespace, covariates: Sequence[str] = ()) -> "Feed":
    from spde2.monitoring import BucketFeed, DirectoryFeed
    from spde2.monitoring.winds import WindyFeed

    options: dict[str, Any] = {"variable": args.var, "shape": args.window and tuple(args.window)}
    for name in ("quality", "interval", "patience", "box", "product", "band", "since", "until"):
        options[name] = getattr(args, name)
    options = {name: value for name, value in options.items() if value is not None}
    feed: Feed
    if args.goes is None:
        feed = DirectoryFeed(args.directory, covariates=covariates, missing=args.missing, **options)
    else:
        feed = BucketFeed(args.goes, *args.place, cache=args.out / "downloads", **options)
    return WindyFeed(feed, args.wind, args.wind_var, args.wind_level) if args.wind else feed


class _PlainLines(logging.Formatter):
    """One line each, in UTC: a file's name may hold line breaks or terminal escapes."""

    def format(self, record: logging.LogRecord) -> str:
        text = "".join(c if c.isprintable() else " " for c in record.getMessage())
        return f"{time.strftime('%Y-%m-%dT%H:%M:%SZ', time.gmtime(record.created))} {text}"


def _log_to_terminal() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_PlainLines())
    logger = logging.getLogger("spde2")
    logger.handlers = [handler]
    logger.setLevel(logging.INFO)


def _positive(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = 0.0
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return value


def _moment(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text.strip().upper().replace("/", "-").removesuffix(" UTC"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time like 2025-01-09T16:00") from None
