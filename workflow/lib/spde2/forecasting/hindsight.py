"""The rate at a frame, given its two neighbours: the mean over the step that is centred on it.

    rate = (m₊ − m₋)/dt,    m = ½ (x(s − v dt/2) + x′(s + v dt/2))

m is the field midway between two frames, along the flow. The smoother leaves a residual r in each
frame, which is noise only in part. Each band of r's rate counts by g², where g is the share of that
band's change which is no noise. If a and b are two increments in a row, noise gives E ab = −R, so

    g = 1 + 2 E ab / E (a + b)²
"""

from dataclasses import dataclass

import numpy as np

from spde2.forecasting import bands
from spde2.motion import warp
from spde2.numerics.arrays import Level, Map, Velocity, Wrap
from spde2.numerics.blur import nearby, widen


@dataclass(frozen=True)
class Smoothed:
    """One step's estimates, over the window."""

    field: Map
    residual: Map  # zero where nothing was seen
    known: Map  # 1 where it was seen
    variance: Map  # of the field
    velocity: Velocity  # that brought it here
    dt: float  # since the step before


@dataclass(frozen=True)
class Change:
    """A frame's rate, per step."""

    rate: Map
    variance: Map
    unresolved: Level = 0.0  # a map like the part of its error that lies between the frames


@dataclass(frozen=True)
class Interval:
    """What lies between two steps."""

    early: Smoothed
    late: Smoothed
    middle: Map  # (2, n₀, n₁): m of the field and of the residual
    increments: Map  # the same two, along the flow
    to_early: warp.Points  # for each cell, its place midway if it is there at the early end
    to_late: warp.Points

    @classmethod
    def of(cls, early: Smoothed, late: Smoothed, wrap: Wrap) -> "Interval":
        back, on = (warp.origins(late.velocity, way * late.dt / 2, wrap) for way in (1, -1))
        first, second = (
            warp.cubic(
                np.array([bands.spline(m, wrap) for m in (end.field, end.residual)]), at, wrap
            )
            for end, at in ((early, back), (late, on))
        )
        return cls(early, late, (first + second) / 2, second - first, on, back)


def change(now: Smoothed, before: Interval | None, after: Interval | None, wrap: Wrap) -> Change:
    """A frame's rate. At the first or the last frame it is the mean over the one step there."""
    if before and after:
        return _centred(now, before, after, wrap)
    if not (only := before or after):
        return Change(0 * now.field, now.variance)
    dt, unresolved = only.late.dt, widen(only.increments[0] ** 2, wrap)
    rate = (only.late.field - only.early.field) / dt
    return Change(rate, (unresolved + only.early.variance + only.late.variance) / dt**2)


def _centred(now: Smoothed, before: Interval, after: Interval, wrap: Wrap) -> Change:
    span = (before.late.dt + after.late.dt) / 2
    rate, left = (after.middle - before.middle) / span
    known = before.early.known * now.known * after.late.known
    steps = [warp.linear(before.increments, before.to_late, wrap)]
    steps.append(warp.linear(after.increments, after.to_early, wrap))
    a, b = (bands.split(bands.smoothed(known * each.sum(axis=0), wrap)) for each in steps)
    shared, total = (np.sum(each, axis=(1, 2), dtype=float) for each in (a * b, (a + b) ** 2))
    gain = np.clip(1 + 2 * shared / (total + 1e-60), 0, 1).astype(left.dtype) ** 2
    rate += np.einsum("b,bij->ij", gain, bands.split(bands.smoothed(left, wrap)))
    # Within the step the field is a Brownian bridge, whose roughness the second difference shows.
    bend = steps[1][0] / after.late.dt - steps[0][0] / before.late.dt
    bend += gain[0] * (steps[1][1] - steps[0][1]) / span
    ends = (before.early.variance + after.late.variance) / (2 * span) ** 2
    variance = within_reason(rate, widen(bend**2, wrap) / 4 + ends, now.known, wrap)
    return Change(rate, variance, bend / 2)


def within_reason(rate: Map, variance: Map, known: Map, wrap: Wrap) -> Map:
    """The rate's variance. In a gap the field's error lasts, and so mostly drops out of its rate,
    which is then no less sure than the rates around the gap are large."""
    if known.all() or not known.any():
        return variance
    sizes = rate**2 + variance
    usual = np.maximum(nearby(sizes, known, wrap), float(np.average(sizes, weights=known)))
    return np.where(known > 0, variance, np.minimum(variance, usual))
