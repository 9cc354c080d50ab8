"""Numbers, units, names and options as people read them."""

import math
import re
from numbers import Integral, Real
from typing import Any, SupportsFloat

DURATIONS = {"days": 86400.0, "hours": 3600.0, "minutes": 60.0, "seconds": 1.0}
_SPELLINGS = {"1": "", "degrees_east": "°E", "degrees_north": "°N"}
_POWERS = ["", "", *"²³⁴⁵⁶⁷⁸⁹"]
_FLAGS = {"spde2.with_winds": "--wind FILE", "with_winds": "--wind", "covariates": "--covariate"}


def cell(value: Any, digits: int = 3) -> str:
    """A value as a reader wants it: a few digits, a real minus sign, a dash for nothing."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}".replace("-", "−")
    if isinstance(value, Real):
        number = float(value)
        if math.isnan(number):
            return "–"
        whole = 10**digits <= abs(number) + 0.5 < 1e6
        return (f"{number:,.0f}" if whole else f"{number + 0.0:.{digits}g}").replace("-", "−")
    if isinstance(value, list | tuple):
        return f"({', '.join(cell(part, digits) for part in value)})"
    return "–" if value is None or str(value) == "<NA>" else str(value)


def with_error(value: SupportsFloat, error: SupportsFloat) -> str:
    """As in 4.69 ± 0.35: the error to one digit, or two below 3, and the value to that place."""
    value, error = float(value), float(error)
    if not (0 < error < math.inf and math.isfinite(value)):
        return cell(value)
    place = math.floor(math.log10(error / 3))
    power = math.floor(math.log10(max(abs(value), error)))
    power = 0 if -4 <= power < 6 else power
    both = " ± ".join(
        f"{round(number / 10**power, power - place) + 0.0:,.{max(power - place, 0)}f}"
        for number in (value, error)
    )
    return (f"({both})e{power}" if power else both).replace("-", "−")


def percent(share: SupportsFloat) -> str:
    return f"{cell(100 * float(share), 2)}%"


def amount(value: SupportsFloat | str, unit: str, digits: int = 2) -> str:
    """A number, or one already spelt, with its unit."""
    number = value if isinstance(value, str) else cell(float(value), digits)
    return f"{number} {readable(unit)}".strip()


def listed(items: list[str]) -> str:
    return f"{', '.join(items[:-1])} and {items[-1]}" if len(items) > 1 else items[0]


def short(text: Any, width: int = 60) -> str:
    """A name or attribute from a user's file, on one line of bounded length."""
    line = " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
    return line if len(line) <= width else line[: width - 1] + "…"


def readable(unit: Any) -> str:
    """CF's spelling of units as people write them: "m2 s-1" is "m²/s"."""
    text = short(unit, 60)
    if text in _SPELLINGS:
        return _SPELLINGS[text]
    above, below = [], []
    for word in text.split():
        power = re.fullmatch(r"([A-Za-z_]+|\(.+\))(-?)([1-9])", word)
        if power is None:
            above.append(word)
        elif power[2]:
            name = power[1][:-1] if power[1] in DURATIONS else power[1]
            below.append(name + _POWERS[int(power[3])])
        else:
            above.append(power[1] + _POWERS[int(power[3])])
    if len(above) == 1 and "/" in above[0] and below:  # a rate of rain is in mm/h per hour
        return " per ".join(above + below)
    if below and not above:
        return " ".join(f"per {'second' if word == 's' else word}" for word in below)
    return "/".join([" ".join(above), *below])


def as_flags(text: str) -> str:
    """Spell the options that a message names, as in `above` or `detect=20`, for the command."""

    def flag(found: re.Match[str]) -> str:
        name = _FLAGS.get(found[1], f"--{found[1].replace('_', '-')}")
        value = {"True": "yes", "False": "no"}.get(found[2], found[2] or "").strip("'")
        return f"{name} {value}".strip()

    return re.sub(r"`([a-z][\w.]*)(?:=([^`]*))?`", flag, text)


def inert(text: str) -> str:
    """A user's text, which a spreadsheet will not take for a formula."""
    return f"'{text}" if text.startswith(("=", "+", "-", "@", "\t", "\r")) else text
