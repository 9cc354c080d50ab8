"""Config values that are each possible alone, and impossible together."""

import math
from collections.abc import Iterable, Mapping
from datetime import date
from typing import Any
from zoneinfo import ZoneInfo

from spde2.data.goes import products, schedule
from spde2.errors import Spde2Error
from spde2.paper.models import MEDIUM, mapped, resolved

Settings = Mapping[str, Any]

# Folders of results/ that are not cases.
_RESERVED = ("figures", "logs", "downloads", "study")
# A simulation is held in memory, at 24 bytes a value.
_MOST_SIMULATED_VALUES = 500_000_000
_MOST_SUBSTEPS = 10_000
# Half of the frames must be enough to fit on and to start a detector.
_FEWEST_FRAMES = 16
_SATELLITE_LONGITUDES = {16: -75, 17: -137, 18: -137, 19: -75}
_HORIZON = 0.151  # the Earth's radius over the orbit's
# Options and fixed parameters that begin so belong to these models alone.
_OWNERS = {
    "damping": ("second_order", "transport"),
    "visco": ("second_order", "transport"),
    "operator": ("second_order",),
    "medium": ("second_order", "wave"),
    "growth": ("conventional",),
    "flow_": ("transport",),
    "jitter_": ("transport",),
    "mixing": ("transport",),
    "loss": ("transport",),
    "standing": ("transport",),
    "source": ("second_order", "first_order", "transport"),
    "covariates": ("second_order", "first_order", "transport", "conventional"),
}
# The one value that each of these options may have in a second-order model with a medium.
_WITH_A_MEDIUM = {
    "scheme": "exact",
    "noise": "uniform",
    "optimizer": "lbfgs",
    "sources": False,
    "modes": None,
    "operator": None,
}
_FIGURE_KEYS = {
    "wave": ({"times"}, set()),
    "advection": ({"times", "wavenumbers"}, set()),
    "goes": ({"wavenumbers"}, {"onset", "places"}),
}


def goes_frames(goes: Settings) -> int:
    """How many frames a `goes` source has."""
    return round(goes["hours"] * 60 / goes["cadence_minutes"])


def check_names(cases: Settings, datasets: Settings) -> None:
    """Each name must have a folder of results/ to itself, where letter case is ignored too."""
    taken = set(_RESERVED)
    for section, names in (("cases", cases), ("datasets", datasets)):
        for name, entry in names.items():
            if name.lower() in taken:
                raise Spde2Error(f"{section}.{name}: that name is taken, so choose another")
            taken.add(name.lower())
            if name == "kenneth" and ("simulate" in entry or "synthetic" in entry.get("goes", {})):
                raise Spde2Error(
                    "cases.kenneth is for observations: give synthetic data a new name"
                )


def check_case(case: Settings, key: str) -> None:
    """Refuse the first fault in a case that has passed the schema; `key` is where it stands."""
    if "dataset" not in case and ("simulate" in case) == ("goes" in case):
        raise Spde2Error(f"{key} needs one source: give either simulate or goes")
    if "simulate" in case:
        _check_simulation(case, key)
    if "goes" in case:
        _check_goes(case, key)
    if "given" in case:
        if case.get("simulate", {}).get("equation") != "advection":
            raise Spde2Error(f"{key}.given is for the advection equation only: remove it")
        _need("transport" not in case["models"], f"{key}.models.transport", "set", "remove given")
        plain = "operator" not in case["models"].get("second_order", {})
        _need(plain, f"{key}.models.second_order.operator", "set", "remove given")
        for model in mapped(case["models"]):
            _need(False, f"{key}.models.{model}", "set with a medium", "remove given")
    if "figures" in case:
        _check_figures(case, key)
    for model, options in case["models"].items():
        where = f"{key}.models.{model}"
        _need(model != MEDIUM or options.get("medium", True), f"{where}.medium", False, "remove it")
        _check_model(*resolved(model, options), where, "dataset" not in case)
    detect = case["detect"]
    cure = f"give one of this case's models ({', '.join(case['models'])})"
    _need(detect["model"] in case["models"], f"{key}.detect.model", detect["model"], cure)
    for model in detect.get("beside", ()):
        _need(model in case["models"], f"{key}.detect.beside", model, cure)
    if "wind" in case:
        cure = "only a measured case's transport model takes winds, so add that or remove wind"
        _need("transport" in case["models"] and "simulate" not in case, f"{key}.wind", "set", cure)
    if "run_length" in detect and "false_alarm" in detect:
        raise Spde2Error(f"{key}.detect has both false_alarm and run_length: set one to null")
    if detect.get("direction", "both") != "both":
        cure = "only the matched method has one, so add that to methods"
        _need("matched" in detect["methods"], f"{key}.detect.direction", detect["direction"], cure)
    if "train" in case:
        _check_burn_in(case, key, case["train"])


def _need(condition: bool, key: str, value: Any, cure: str) -> None:
    if not condition:
        raise Spde2Error(f"{key} is {value}: {cure}")


def _check_model(model: str, options: Settings, key: str, planar: bool) -> None:
    fixed = options.get("fixed", {})
    owned = {} if "operator" in options else fixed  # an operator's parameters have any names
    for where, names in ((key, options), (f"{key}.fixed", owned)):
        for prefix, owners in _OWNERS.items():
            foreign = [name for name in names if name.startswith(prefix) and model not in owners]
            _refuse_any(foreign, f"{where}.{{}} is not part of the {model} model: remove it")
    if options.get("medium") and model == "second_order":
        refused = [name for name, v in _WITH_A_MEDIUM.items() if options.get(name, v) != v]
        _refuse_any(refused, f"{key}.{{}} is not offered with a medium: remove it")
    for name, value in fixed.items():
        if planar and isinstance(value, list):
            sides = {len(value), *(len(row) for row in value if isinstance(row, list))}
            _need(sides == {2}, f"{key}.fixed.{name}", value, "give two entries a side, y then x")


def _check_burn_in(case: Settings, key: str, train: int) -> None:
    burn_in = case["detect"].get("burn_in", 0)
    cure = f"give fewer than the {train} training frames"
    _need(burn_in < train, f"{key}.detect.burn_in", burn_in, cure)


def _check_simulation(case: Settings, key: str) -> None:
    run, where = case["simulate"], f"{key}.simulate"
    frames, change, cells = run["frames"], run["change_step"], run["cells"]
    cure = f"with {frames} frames that is over {_MOST_SIMULATED_VALUES:,} values, so lower either"
    _need(frames * cells**2 <= _MOST_SIMULATED_VALUES, f"{where}.cells", cells, cure)
    cure = f"give a step before the last of the {frames} frames"
    _need(change < frames - 1, f"{where}.change_step", change, cure)
    _need("train" in case, f"{key}.train", "missing", "give the number of frames to fit on")
    cure = f"give at most change_step ({change}), so that the fit sees no anomaly"
    _need(case["train"] <= change, f"{key}.train", case["train"], cure)
    for group in ("sources", "anomalies"):
        for index, source in enumerate(run[group]):
            _check_source(source, run, f"{where}.{group}[{index}]")

    per_cell = cells / run["size"]
    if run["equation"] == "advection":
        speed = max(map(abs, run["velocity"].values()))
        pace = speed * per_cell + run["diffusivity"] * per_cell**2 + run["decay"]
    else:
        speed = run["speed"]
        for name in ("limits", "scatterer_width") if isinstance(speed, dict) else ():
            ends = speed[name]
            _need(ends[0] <= ends[1], f"{where}.speed.{name}", ends, "put the lower end first")
        fastest = speed["limits"][1] if isinstance(speed, dict) else speed
        pace = fastest * per_cell + run["decay"] ** 0.5
    cure = f"this grid and medium need over {_MOST_SUBSTEPS:,} steps a frame, so shorten it"
    _need(pace * run["time_step"] <= _MOST_SUBSTEPS, f"{where}.time_step", run["time_step"], cure)


def _check_source(source: Settings, run: Settings, key: str) -> None:
    for name in "xy":
        cure = f"give a place in the domain, 0 to {run['size']}"
        _need(source[name] <= run["size"], f"{key}.{name}", source[name], cure)
    step, frequency, interval = run["time_step"], source.get("frequency", 0), source.get("interval")
    cure = f"give less than {0.5 / step:.4g}, the highest that time_step resolves"
    _need(frequency * step < 0.5, f"{key}.frequency", frequency, cure)
    _need(not interval or interval >= step, f"{key}.interval", interval, "give at least time_step")


def _check_goes(case: Settings, key: str) -> None:
    goes, where = case["goes"], f"{key}.goes"
    try:
        date.fromisoformat(goes["day"])
    except ValueError:
        _need(False, f"{where}.day", repr(goes["day"]), "give a date such as 2025-01-09")
    try:
        ZoneInfo(goes["timezone"])
    except (KeyError, ValueError, OSError):
        cure = "give a name such as America/Los_Angeles"
        _need(False, f"{where}.timezone", repr(goes["timezone"]), cure)
    east = math.radians(goes["longitude"] - _SATELLITE_LONGITUDES[goes["satellite"]])
    in_view = math.cos(east) * math.cos(math.radians(goes["latitude"])) > _HORIZON
    cure = f"GOES-{goes['satellite']} cannot see that place, so check it (west is negative)"
    _need(in_view, f"{where}.longitude", goes["longitude"], cure)
    _check_product(goes, where)
    frames = goes_frames(goes)
    cure = f"that is {frames} frames, so give enough hours for {_FEWEST_FRAMES}"
    _need(frames >= _FEWEST_FRAMES, f"{where}.hours", goes["hours"], cure)
    train = case.get("train", frames // 2)
    _need(train < frames, f"{key}.train", train, f"give fewer than the {frames} frames")
    _check_burn_in(case, key, train)


def _check_product(goes: Settings, key: str) -> None:
    product, band = goes.get("product", products.DEFAULT_PRODUCT), goes.get("band")
    try:
        interval = schedule.scan_interval(product)
        products.check_band(product, band)
        products.variable_for(product, band, goes.get("variable"))
    except Spde2Error as error:
        raise Spde2Error(f"{key}: {error}") from None
    if "synthetic" in goes:
        cure = f"synthetic scans are of {products.DEFAULT_PRODUCT}, so remove one of the two keys"
        _need(product == products.DEFAULT_PRODUCT, f"{key}.product", product, cure)
    # In mode 4 the full disk too is scanned every five minutes.
    shortest, cadence = min(interval.total_seconds() / 60, 5), goes["cadence_minutes"]
    cure = f"give at least {shortest:g}, the shortest time between scans of {product}"
    _need(cadence >= shortest, f"{key}.cadence_minutes", cadence, cure)


def _check_figures(case: Settings, key: str) -> None:
    figures, run = case["figures"], case.get("simulate")
    kind = run["equation"] if run else "goes"
    required, optional = _FIGURE_KEYS[kind]
    _refuse_any(required - set(figures), f"{key}.figures.{{}} is missing: give it a value")
    unused = set(figures) - required - optional
    _refuse_any(unused, f"{key}.figures.{{}} has no use in the {kind} figures: remove it")
    if kind == "wave":
        methods = case["detect"]["methods"]
        _need("paper" in methods, f"{key}.detect.methods", methods, "add paper, for the figures")
    else:
        absent = {"second_order", "conventional"} - set(case["models"])
        _refuse_any(absent, f"{key}.models.{{}} is missing: add it, or set figures to null")
    for time in figures.get("times", ()):
        last, step = case["simulate"]["frames"] - 1, case["simulate"]["time_step"]
        cure = f"give times up to {last * step:.6g}, the last frame's"
        _need(round(time / step) <= last, f"{key}.figures.times", figures["times"], cure)
    highest = (run["cells"] if run else min(case["goes"]["window"])) // 2
    for pair in figures.get("wavenumbers", ()):
        cure = f"give at most {highest} cycles, the most that the grid holds"
        _need(max(map(abs, pair)) <= highest, f"{key}.figures.wavenumbers", pair, cure)


def _refuse_any(names: Iterable[str], message: str) -> None:
    if names := sorted(names):
        raise Spde2Error(message.format(names[0]))
