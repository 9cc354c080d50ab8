"""The units of a cube's values, lengths and speeds."""

import re
import unicodedata
from collections import Counter

import xarray as xr

from spde2.data import georef
from spde2.data.grid import FloatArray, Grid

_UNSTATED = ("", "1", "cell", "length_unit")
_SYMBOLS = {
    "h": "hr|hours?",
    "min": "minutes?",
    "s": "secs?|seconds?",
    "d": "days?",
    "m": "met(er|re)s?",
    "mm": "millimet(er|re)s?",
    "km": "kilomet(er|re)s?",
    "ug": "μg|micrograms?",
    "k": "kelvins?|deg(ree)?s?_?k",
    "c": "celsius|(°|deg(ree)?s?_?)c(elsius)?",
    "%": "percent",
}


def differ(one: str, other: str) -> bool:
    """Whether two units are both stated, and are not two spellings of one, as mm/h and mm hr-1."""
    return not {one, other} & {*_UNSTATED} and _powers(one) != _powers(other)


def _powers(unit: str) -> Counter[str]:
    text = unicodedata.normalize("NFKC", unit).lower().replace("−", "-").replace(" per ", "/")
    powers = Counter[str]()
    for below, word, power in re.findall(r"(/?)\s*([^\s/*^.·()\d-]+)[*^]*(-?\d*)", text):
        name = next((k for k, names in _SYMBOLS.items() if re.fullmatch(names, word)), word)
        powers[name] += int(power if power.strip("-") else 1) * (-1 if below else 1)
    return powers


def unit_product(*powers: tuple[str, float]) -> str:
    """Units in the CF spelling, as in `m2 s-1`."""
    parts = []
    for unit, power in powers:
        if power and unit not in ("", "1"):
            plain = unit.replace("_", "").isalpha()
            parts.append(unit if power == 1 else f"{unit}{power}" if plain else f"({unit}){power}")
    return " ".join(parts) or "1"


def field_unit(cube: xr.DataArray) -> str:
    return str(cube.attrs.get("units", "")) or "1"


def length_unit(cube: xr.DataArray) -> str:
    """The unit that the axes of space share."""
    dims = Grid.of(cube).dims
    if not any(dim in cube.coords for dim in dims):
        return "cell"
    units = {str(cube[dim].attrs.get("units", "")) for dim in dims}
    if all(unit.lower().startswith("degree") for unit in units):
        return "degree"
    return units.pop() if len(units) == 1 and not units & {"", "1"} else "length_unit"


def ground_speeds(cube: xr.DataArray) -> FloatArray | None:
    """(2, 2, n₀, n₁) or less: m/s east and north for one cell per unit of time along each axis."""
    steps = georef.ground_steps(cube) if cube.ndim == 3 else None
    seconds = georef.seconds_per_time_unit(cube)
    return None if steps is None or seconds is None else steps / seconds


def inherited(cube: xr.DataArray) -> dict[str, str]:
    """The attributes that every result of this cube carries."""
    return {"synthetic": cube.attrs["synthetic"]} if "synthetic" in cube.attrs else {}
