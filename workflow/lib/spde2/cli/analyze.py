"""`spde2 analyze`: it reads a user's files, and hands them and its options to `spde2.analyze`."""

import argparse
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spde2.analysis.request import SCALES, Request
from spde2.cli import shared
from spde2.errors import Spde2Error
from spde2.models.registry import MODELS
from spde2.support.replacing import published
from spde2.support.stages import Progress
from spde2.support.words import as_flags

if TYPE_CHECKING:
    import xarray as xr

_PASSED_ON = ["model", "smooth", "smooth_method", "forecast", "members", "above", "detect"]
_PASSED_ON += ["false_alarm", "direction", "precision", "scale", "medium"]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FILE... --out DIR [options]"
    parser.description = (
        "Estimate the field and its rate of change in a stack of frames or at stations, with "
        "the model that forecasts them best, and write params.json, states.nc and report.html."
    )
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="NetCDF, Zarr, GOES ABI Level-2, TIFF, GRIB, ODIM or KNMI radar, SEG-2, SEG-Y, "
        "miniSEED, MAT, .npy or CSV: one file, one a frame, or their folder",
    )
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="where to write")
    parser.add_argument("--quiet", action="store_true", help="print nothing but an error")

    read = parser.add_argument_group("what to read")
    read.add_argument("--var", metavar="NAME", help="the variable, if the file has several")
    read.add_argument(
        "--stations",
        metavar="FILE",
        help="a CSV table of the stations' labels and positions, for readings that lack them",
    )
    read.add_argument(
        "--shape",
        nargs="+",
        type=shared.count,
        metavar="N",
        help="a frame's shape, such as NY NX, for a file with one row per frame",
    )
    read.add_argument(
        "--time-range",
        nargs=2,
        metavar=("FIRST", "LAST"),
        help="only these times, ends included: dates, or the file's numbers; '' leaves an end open",
    )
    read.add_argument(
        "--date-format",
        metavar="FORMAT",
        help="how names or times spell a date, such as %%d-%%m-%%Y; 'number' if they are no dates",
    )
    read.add_argument(
        "--box",
        nargs="+",
        metavar="EDGE",
        help="WEST SOUTH EAST NORTH: degrees if the grid is georeferenced, else its own units",
    )
    shared.add_validity(read)
    read.add_argument(
        "--spacing",
        type=shared.level,
        metavar="METRES",
        help="between the sensors of a seismic record (default: as its headers say)",
    )
    read.add_argument(
        "--shot-time",
        metavar="WHEN",
        help="that record's time zero: a date, or seconds after its first sample",
    )
    read.add_argument(
        "--mask",
        metavar="WHERE",
        help="where the field is, such as the sea: a variable of the same files or a file, true or "
        "1 inside; or 'seen', for the pixels with data in any frame. Results are empty outside",
    )
    read.add_argument("--mask-var", metavar="NAME", help="its variable, if that file has several")
    read.add_argument(
        "--invert-mask", action="store_true", help="the mask marks the outside, such as the land"
    )

    modelling = parser.add_argument_group("the model")
    model = modelling.add_mutually_exclusive_group()
    model.add_argument(
        "--model",
        metavar="NAME",
        help=f"{', '.join(MODELS)} (default: the one that forecasts held-out frames best)",
    )
    model.add_argument("--params", metavar="FILE", help="reuse the fit in this params.json")
    shared.add_operator(modelling)
    modelling.add_argument(
        "--medium",
        action="store_true",
        help="let the speed of the waves vary in space, and map it to speed_map.nc: for "
        "second_order, where it is slow, or wave",
    )
    modelling.add_argument(
        "--sources",
        choices=("auto", "yes", "no"),
        help="whether the model has sources that stay put, such as fires, whose totals go to "
        "sources.csv (default: auto, if it forecasts better with them)",
    )
    modelling.add_argument(
        "--covariate",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="variables of the same files that explain part of what is observed, such as a land "
        "mask; or solar_zenith, or daily_cycle",
    )
    modelling.add_argument(
        "--scale",
        choices=SCALES,
        help="for stations, the scale that readings are modelled on (default: the likeliest)",
    )
    shared.add_winds(modelling)

    read.add_argument(
        "--bounds",
        nargs=2,
        type=_bound,
        metavar=("LOW", "HIGH"),
        help="values that the field cannot leave; 'none' opens a side (default: the file's valid "
        "range, or a floor at zero if the data sit on it)",
    )

    more = parser.add_argument_group("more results")
    more.add_argument(
        "--smooth",
        action="store_true",
        help="estimate each frame from the later ones too, which fills gaps better",
    )
    more.add_argument(
        "--smooth-method",
        choices=("auto", "exact", "streaming"),
        help="streaming is quicker, and approximate (default: auto, exact to 4 million values)",
    )
    more.add_argument(
        "--forecast",
        type=shared.count,
        metavar="STEPS",
        help="forecast this many frames, to forecast.nc",
    )
    more.add_argument(
        "--members",
        type=shared.count,
        metavar="N",
        help="draw N paths of that forecast, to ensemble.nc",
    )
    more.add_argument(
        "--above",
        type=shared.level,
        metavar="LEVEL",
        help="measure the area above this level; with --forecast, also the chance of passing it",
    )
    more.add_argument(
        "--place",
        nargs="+",
        action="append",
        metavar=("NAME", "LON LAT"),
        help="label a place on the maps, and write its series to places.csv; off the Earth's grid, "
        "give its X and Y. Repeat it for more",
    )
    more.add_argument(
        "--detect",
        type=shared.count,
        metavar="FRAME",
        help="fit on the frames before this one (the first is 0) and watch the rest for a source "
        "that appears or weakens, to detection.json",
    )
    more.add_argument(
        "--false-alarm",
        type=_probability,
        metavar="P",
        help="the chance of a false alarm in the watched frames (default: 0.05)",
    )
    more.add_argument(
        "--precision",
        choices=("single", "double"),
        default="single",
        help="of the values in states.nc and forecast.nc (default: single, where it loses nothing)",
    )
    more.add_argument(
        "--direction",
        choices=("up", "down", "both"),
        help="watch for rises, as of a fire's heat, for falls, or for both (default: both)",
    )


def run(args: argparse.Namespace) -> int:
    try:
        _analyze(args)
    except Spde2Error as error:
        raise Spde2Error(as_flags(str(error))) from error
    return 0


def _analyze(args: argparse.Namespace) -> None:
    shared.check_winds(args)
    for flag, value in (("--mask-var", args.mask_var), ("--invert-mask", args.invert_mask)):
        if value and args.mask is None:
            raise Spde2Error(f"{flag} needs --mask: say where the mask is")
    options: dict[str, Any] = {name: getattr(args, name) for name in _PASSED_ON}
    options |= {
        "sources": {"yes": True, "no": False}.get(args.sources),
        "covariates": tuple(args.covariate or ()),
        "bounds": args.bounds and tuple(args.bounds),
        "places": _places(args.place or ()),
    }
    if args.operator is not None:
        from spde2.models.operators.finding import found

        options["operator"] = found(args.operator)
    if args.params:
        from spde2.api import load

        options["params"] = load(args.params, operator=options.get("operator"))
    request = Request(**options)  # bad options are refused before any file is read
    if args.stations or args.scale:
        request.station_models(bool(args.wind), args.mask is not None)
    else:
        request.models(bool(args.wind))
    progress = Progress(args.quiet)
    cube, inputs, attrs = _read(args, request, progress)

    # Bad input is refused before the compiler and the plotting library are loaded.
    from spde2 import analyzing

    _protect(inputs, [args.out / name for name in analyzing.FILES])
    result = analyzing.analyze(cube, **options, out=args.out, attrs=attrs, progress=progress)
    with result.states:
        for warning in result.warnings:
            progress.say(f"Warning: {as_flags(warning)}")
    if result.speed_map is not None:
        from spde2.report.medium import described

        progress.say(str(described(result.speed_map)))
    fed = " and sources" if result.sources is not None else ""
    progress.say(f"Wrote {', '.join(published(args.out))} with the {result.fit.model} model{fed}.")
    progress.say(f"Open {args.out / analyzing.REPORT}")


def _read(
    args: argparse.Namespace, request: Request, progress: Progress
) -> tuple["xr.DataArray", list[Path], dict[str, str]]:
    """The cube with its mask and its winds, the files that it is from, and its provenance."""
    from spde2.data.inputs import find_files, open_cube
    from spde2.data.network import is_network

    covariates = list(request.params.covariates if request.params else request.covariates)
    files, winds = find_files(args.files), find_files(args.wind) if args.wind else []
    with progress.stage(f"Reading {_describe(files)}"):
        cube = open_cube(
            files,
            args.var,
            shape=args.shape,
            time_range=args.time_range,
            box=args.box,
            quality=args.quality,
            date_format=args.date_format,
            missing=args.missing,
            covariates=covariates,
            spacing=args.spacing,
            shot_time=args.shot_time,
            stations=args.stations,
        )
    if is_network(cube):
        request.station_models(bool(winds), args.mask is not None)
    else:
        request.models(bool(winds))
    mask_file = find_files([args.mask])[0] if args.mask and _is_path(args.mask) else None
    if args.mask is not None:
        from spde2.data.inputs.masks import with_mask

        variable = args.mask_var if mask_file else args.mask
        cube = with_mask(cube, files, mask_file, variable, args.invert_mask)
    attrs = {"input": _describe(files), "options": _options(args)}
    if winds:
        from spde2.data.inputs.winds import with_winds

        with progress.stage(f"Reading the winds in {_describe(winds)}"):
            cube = with_winds(cube, winds, args.wind_var, level=args.wind_level)
        attrs["winds"] = _describe(winds)
    listed = find_files(args.stations) if args.stations else []
    return cube, [*files, *listed, *winds, *filter(None, [mask_file])], attrs


def _places(given: Sequence[list[str]]) -> dict[str, list[float]]:
    places: dict[str, list[float]] = {}
    for name, *numbers in given:
        if name in places:
            raise Spde2Error(f"two places are named {name}: give each a name of its own")
        try:
            places[name] = [shared.level(number) for number in numbers]
        except argparse.ArgumentTypeError as error:
            raise Spde2Error(
                f"in --place {name}, {error}: give NAME LON LAT, and quote a name with spaces"
            ) from None
    return places


def _is_path(text: str) -> bool:
    """Whether `--mask` names a file, which need not exist, and not a variable."""
    path = Path(text).expanduser()
    return path.is_file() or bool(path.suffix)


def _protect(inputs: list[Path], outputs: list[Path]) -> None:
    read = {path.resolve() for path in inputs}
    for path in outputs:
        if path.resolve() in read:
            raise Spde2Error(f"{path} is an input and would be overwritten: choose another --out")


def _describe(files: list[Path]) -> str:
    """Names without their folders, since a report gets passed around."""
    first, last = (path.name.encode("utf-8", "replace").decode() for path in (files[0], files[-1]))
    return first if len(files) == 1 else f"{len(files)} files, {first} to {last}"


def _options(args: argparse.Namespace) -> str:
    words = []
    reading = (
        "var",
        "shape",
        "time_range",
        "date_format",
        "box",
        "missing",
        "spacing",
        "shot_time",
    )
    for name in (
        *reading,
        "bounds",
        "model",
        "scale",
        "sources",
        "covariate",
        "wind_var",
        "wind_level",
        "mask_var",
        "smooth_method",
        "forecast",
        "members",
        "above",
        "detect",
        "false_alarm",
    ):
        value = getattr(args, name)
        if value is not None:
            words += [
                f"--{name.replace('_', '-')}",
                *(value if isinstance(value, list) else [value]),
            ]
    words += [word for place in args.place or () for word in ("--place", *place)]
    words += ["--stations", Path(args.stations).name] if args.stations else []
    words += ["--mask", Path(args.mask).name] if args.mask else []
    words += ["--invert-mask"] * args.invert_mask + ["--smooth"] * args.smooth
    words += ["--medium"] * args.medium
    words += ["--direction", args.direction] if args.direction else []
    words += ["--quality", args.quality] if args.quality != "low" else []
    words += ["--precision", args.precision] if args.precision != "single" else []
    words += ["--operator", Path(args.operator).name] if args.operator else []
    words += ["--params", Path(args.params).name] if args.params else []
    return shlex.join(map(str, words)) or "none"


def _bound(text: str) -> float | None:
    return None if text.strip().lower() in ("", "none", "inf") else shared.level(text)


def _probability(text: str) -> float:
    try:
        value = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        value = 0.0
    if not 0 < value < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a probability, such as 0.05 or 5%")
    return value
