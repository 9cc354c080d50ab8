"""The claims of the application to the Kenneth fire. Synthetic scans never stand in for it."""

import numpy as np
import xarray as xr

from spde2.data import georef
from spde2.paper import series
from spde2.paper.claims.base import Claims, Finding, NotRun, Run, correlation

CLAIMS = claim = Claims()

_MODELS = ("second_order", "conventional")
_WAVENUMBERS = [(1, 0), (1, 1), (1, 2), (1, 3)]
_PAPER_DAY = {"day": "2025-01-09", "timezone": "America/Los_Angeles"}
_LOS_ANGELES = (-118.2437, 34.0522)
_SURGE = "|β| at (0, 0), in frames at least half retrieved, passes twice its earlier maximum"


def _cube(run: Run) -> xr.DataArray:
    run.settings("goes")
    if run.cube.attrs.get("synthetic") == "true":
        raise NotRun("the scans are marked synthetic")
    return run.cube


def _hours_after(run: Run, clock: str) -> np.ndarray:
    since = _cube(run).time.values - series.moment(_PAPER_DAY, clock)
    hours = since / np.timedelta64(1, "h")
    if not hours[0] < 0 < hours[-1]:
        raise NotRun(f"the frames do not span {clock} PST on 9 January 2025")
    return hours


def _beta(run: Run, model: str) -> np.ndarray:
    """|β| at (0, 0), per hour."""
    return (
        abs(series.coefficients(run.states(model).rate, [(0, 0)]))[:, 0] * series.SECONDS_PER_HOUR
    )


def _where_seen(run: Run, model: str, variable: str) -> np.ndarray:
    seen = np.isfinite(_cube(run).values)
    return np.where(seen, run.states(model)[variable].values, np.nan)


@claim("The array of snapshots", "40 × 40 × 30, 20 minutes apart", "the same")
def _shape(run: Run) -> Finding:
    frames, rows, columns = _cube(run).shape
    found = (rows, columns, frames, run.settings("goes")["cadence_minutes"])
    return "{} × {} × {}, {} minutes apart".format(*found), found == (40, 40, 30, 20)


@claim("The grid's spacing", "2 km", "within 5%, under the satellite")
def _spacing(run: Run) -> Finding:
    cube = _cube(run)
    height = cube[cube.attrs["grid_mapping"]].attrs["perspective_point_height"]
    spacing = abs(float(cube.x[1] - cube.x[0])) * height / 1000
    return f"{spacing:.3f} km", abs(spacing - 2) <= 0.1


@claim(
    "Files come every 10 minutes, and every third gives 20",
    "10 and 20 minutes",
    "the median time between files, and three times it, are each within a minute of those",
)
def _cadence(run: Run) -> Finding:
    _cube(run)
    minutes = run.record("scans.json")["minutes_between_files"]
    if minutes is None:
        raise NotRun("there is only one file")
    agrees = abs(minutes - 10) <= 1 and abs(3 * minutes - 20) <= 1
    return f"{minutes:.3g} and {3 * minutes:.3g} minutes", agrees


@claim(
    "AOD, a daytime product, can be retrieved over Los Angeles at 17:30 PST",
    "dense plumes recorded then",
    "the sun is above the horizon",
)
def _daylight(_: Run) -> Finding:
    times = [series.moment(_PAPER_DAY, clock) for clock in ("17:30", "16:00")]
    late, earlier = georef.solar_zenith(times, *_LOS_ANGELES)
    return f"the sun is {late:.0f}° from the zenith, and {earlier:.0f}° at 16:00", late < 90


@claim("Dense plumes around 17:30 PST", "recorded", "a tenth of the nearest frame is retrieved")
def _retrieved(run: Run) -> Finding:
    nearest = abs(_hours_after(run, "17:30")).argmin()
    share = series.valid_fraction(run.cube)[nearest]
    return f"{share:.0%} retrieved", share >= 0.1


@claim(
    "AOD builds up, then disperses",
    "top row, then bottom row",
    "the window's mean peaks at 1.2 times its first and last values, in frames half retrieved",
)
def _build_up(run: Run) -> Finding:
    cube = _cube(run)
    means = cube.mean(["y", "x"]).values[series.valid_fraction(cube) >= 0.5]
    if not means.size:
        return "no frame is half retrieved", False
    text = f"first {means[0]:.3g}, peak {means.max():.3g}, last {means[-1]:.3g}"
    return text, means.max() >= 1.2 * max(means[0], means[-1])


@claim("Both models estimate the AOD", "by eye", "each correlates above 0.9 with what was observed")
def _filtered(run: Run) -> Finding:
    found = [correlation(_cube(run).values, run.states(model).field.values) for model in _MODELS]
    return "second-order {:.3f}, conventional {:.3f}".format(*found), min(found) > 0.9


@claim(
    "The time derivative follows the plume's leading edge",
    "by eye",
    "it correlates above 0.5 with the observed change since the frame before",
)
def _edge(run: Run) -> Finding:
    change = np.diff(_cube(run).values, axis=0)
    found = correlation(run.states("second_order").rate.values[1:], change)
    return f"correlation {found:.2f}", found > 0.5


@claim(
    "The conventional growth-decay copies the filtered field",
    "almost identical, by eye",
    "they correlate above 0.8 where observed",
)
def _copies(run: Run) -> Finding:
    found = correlation(*(_where_seen(run, "conventional", name) for name in ("rate", "field")))
    return f"correlation {found:.2f}", found > 0.8


@claim(
    "Both models' α agree at (1, 0), (1, 1), (1, 2) and (1, 3)",
    "highly similar",
    "each pair correlates above 0.9",
)
def _similar(run: Run) -> Finding:
    _cube(run)
    ours, theirs = (abs(series.coefficients(run.states(m).field, _WAVENUMBERS)) for m in _MODELS)
    found = [correlation(a, b) for a, b in zip(ours.T, theirs.T, strict=True)]
    return ", ".join(f"{value:.2f}" for value in found), min(found) > 0.9


@claim(
    "The second-order β starts to grow at the onset",
    "around 14:07 PST",
    "the mean |β| at (0, 0) in the two hours after is over 1.5 times that in the two before",
)
def _onset(run: Run) -> Finding:
    hours, beta = _hours_after(run, "14:07"), _beta(run, "second_order")
    before, after = (beta[abs(hours - middle) <= 1].mean() for middle in (-1, 1))
    return f"{before:.3g} per hour before, {after:.3g} after", after > 1.5 * before


def _surge(run: Run, model: str) -> Finding:
    late = _hours_after(run, "16:00") > 0
    lit, beta = series.valid_fraction(run.cube) >= 0.5, _beta(run, model)
    if not (late & lit).any():
        return "no frame after 16:00 is half retrieved", False
    before, after = beta[~late & lit].max(initial=0), beta[late & lit].max()
    return f"at most {before:.3g} per hour before, {after:.3g} after", after > 2 * before


@claim("The second-order β surges late", "after 16:00 PST", _SURGE)
def _surges(run: Run) -> Finding:
    return _surge(run, "second_order")


@claim("The conventional β misses that surge", "no surge", f"it is not so that {_SURGE}")
def _misses(run: Run) -> Finding:
    text, surges = _surge(run, "conventional")
    return text, not surges
