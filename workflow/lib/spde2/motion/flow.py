"""A smooth flow and its uncertainty, followed from frame to frame.

The state is the sum of past frames' normal equations (see `matching`), fading with time. The prior
is a scene at rest or, as likely, one with some mean flow, from which ever smaller windows depart by
a shear. Where the equations say nothing, the flow is therefore that of its surroundings, and in the
end zero, and its variance is the prior's. A first guess, such as a weather model's wind, takes the
place of that prior's mean, and narrows it.

What is fixed to the ground matches best at rest, and would drag the flow to zero. So where there
is any, each frame of a pair is first taken less its own mean over earlier pairs. A pattern that
moves does so in those differences too, and a steady plume leaves nothing: the flow is unknown. Only
every other pair counts, or the two differences would share noise, which would seem to flee.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike
from scipy.special import expit

from spde2.models.parameters import Values
from spde2.motion import matching, warp
from spde2.motion.matching import Image
from spde2.motion.tuning import TUNING
from spde2.numerics.arrays import Map, Velocity, Wrap
from spde2.numerics.blur import blur
from spde2.support.jit import kernel

_WINDOWS = 5
_WIDTHS = np.sqrt((4.0 ** np.arange(1, _WINDOWS + 1) - 1) / 3)  # about 1, 2.2, 4.6, 9.2, 18 blocks
_LEAST_GUESS_ERROR = 0.05  # cells a step, so that a calm first guess can be corrected too
_MOST_PASSES = 6
_LINEAR = 1.0  # cells: the displacement within which the finest band's equations hold
_ALIKE = 0.25  # the share of a flow that must lie that near a shift, for the two to be one answer
_MOST_BLOCKS = 1 << 17  # on a larger scene, frames are averaged over square blocks


@dataclass(frozen=True)
class Flow:
    """The flow's state. It lives on blocks of cells, and is in blocks per step."""

    velocity: Velocity
    variance: Velocity  # of each component
    normal: Map  # (5, n₀, n₁), as in `matching.Match`
    last: Image  # the last frame with data
    # (6, n₀, n₁): fading sums of pairs' earlier and later frames, and of 1. The first three are
    # over every other pair, for the next one's use; the rest are over the pairs between those.
    still: Map | None = None
    guess: Velocity | None = None


@dataclass(frozen=True)
class FlowReader:
    window: tuple[int, ...]
    wrap: Wrap
    length: float  # cells: the width of the smallest window
    memory: float  # steps in which old equations fade by 1/e
    standing: float = 0.0  # from 0 to 1: the share of its mean that a frame is taken less

    @classmethod
    def of(cls, window: tuple[int, ...], wrap: Wrap, values: Values) -> "FlowReader":
        """The reader for a transport model's values, which are in cells and steps."""
        standing = values.get("standing", 0.0)
        return cls(window, wrap, values["flow_length"], values["flow_memory"], standing)

    @property
    def block(self) -> int:
        cells = self.window[0] * self.window[1]
        return 1 if cells < _MOST_BLOCKS else 2 if cells < 8 * _MOST_BLOCKS else 4

    def unknown(self, dtype: DTypeLike, guessed: bool = False) -> Flow:
        """The flow before any frame. If `guessed`, each prediction will bring a first guess."""
        normal = np.zeros((5, *(-(-n // self.block) for n in self.window)), dtype)
        still, guess = (
            np.zeros((6, *normal.shape[1:]), dtype) if self.standing else None,
            normal[:2] if guessed else None,
        )
        return Flow(*self._solve(normal, guess), normal, Image(normal[0], normal[0]), still, guess)

    def predict(self, flow: Flow, dt: float, guess: Velocity | None = None) -> Flow:
        """With its equations as they have faded `dt` steps later, and moved as the `guess` has."""
        flow = replace(flow, normal=flow.normal * float(np.exp(-dt / self.memory)))
        if guess is None:
            return flow
        parts = (self._image(part.astype(flow.normal.dtype)) for part in guess)
        blocks = np.array([part.values for part in parts]) / self.block
        if flow.guess is None:  # winds that begin late: the flow so far has no part of them
            return replace(flow, guess=blocks)
        change = blocks - flow.guess
        normal = matching.shifted(flow.normal, change)
        return replace(flow, velocity=flow.velocity + change, normal=normal, guess=blocks)

    def update(self, flow: Flow, frame: Map, dt: float) -> Flow:
        """Take in a frame, NaN where unseen, that comes `dt` steps after the last with data."""
        image = self._image(frame)
        last = image if image.weight.any() else flow.last
        if last is image and np.isfinite(dt) and flow.last.weight.any():
            before, after, flow = _moving(flow, image, min(self.standing, 1.0))
            if after.weight.any():
                return replace(self._matched(flow, before, after, dt), last=image)
        velocity, variance = self._solve(flow.normal, flow.guess)
        return replace(flow, velocity=velocity, variance=variance, last=last)

    def _matched(self, flow: Flow, before: Image, after: Image, dt: float) -> Flow:
        guess = flow.velocity
        found = matching.match(before, after, guess, dt, self.wrap)
        # The best single shift, which may be none, competes with the flow so far.
        shift = matching.best_shift(before, after, self.wrap)
        if shift is not None:
            rival = np.zeros_like(guess) + np.array(shift, guess.dtype)[:, None, None] / dt
            if np.mean(dt * dt * ((rival - guess) ** 2).sum(axis=0) < _LINEAR**2) < _ALIKE:
                other = matching.match(before, after, rival, dt, self.wrap)
                if other.score > 2 * found.score:
                    found, guess = other, rival
        for left in reversed(range(_MOST_PASSES)):
            normal = found.normal + flow.normal * self._trust(flow.velocity, found.normal, dt)
            velocity, variance = self._solve(normal, flow.guess)
            moved = dt * self.block * _distance(velocity, guess, found.normal)
            if not (left and is_worth_a_pass(moved)):
                break
            guess = velocity
            found = matching.match(before, after, guess, dt, self.wrap)
        return replace(flow, velocity=velocity, variance=variance, normal=normal)

    def grown(self, flow: Flow, change: Map) -> Flow:
        """Add growth to the flow's last frame, so that it is not taken for motion."""
        values = flow.last.values + (flow.last.weight > 0) * self._image(change).values
        return replace(flow, last=Image(values, flow.last.weight))

    def smoothed(self, flow: Flow, later: Flow, dt: float) -> Flow:
        """Mix in a later flow by its precision. The two share frames, so neither gains."""
        theirs = later.variance * float(np.exp(min(dt / self.memory, 30)))
        weight = flow.variance / (flow.variance + theirs)
        velocity = flow.velocity + weight * (later.velocity - flow.velocity)
        return replace(flow, velocity=velocity, variance=np.minimum(flow.variance, theirs))

    def moved(self, before: Flow, after: Flow) -> float:
        """How far two flows lie apart where there is pattern to carry, in cells per step."""
        return self.block * _distance(before.velocity, after.velocity, after.normal)

    def on_cells(self, blocks: Velocity) -> Velocity:
        """A vector in blocks per step, on every cell and in cells per step."""
        if self.block == 1:
            return blocks
        points = (warp.centres(self.window, blocks.dtype) + 0.5) / self.block - 0.5
        return np.array([warp.linear(self.block * part, points, self.wrap) for part in blocks])

    def _trust(self, old: Velocity, normal: Map, dt: float) -> Map:
        """What the old equations keep of their weight: less where the new ones contradict them."""
        change, variance = self._solve(matching.shifted(normal, -old))
        excess = np.maximum((change**2 - TUNING.contradiction**2 * variance).sum(axis=0), 0)
        return 1 / (1 + excess * (dt * self.block / TUNING.settled) ** 2) ** 2

    def _image(self, frame: Map) -> Image:
        seen = np.isfinite(frame)
        values, weight = np.where(seen, frame, 0), seen.astype(frame.dtype)
        if self.block == 1:
            return Image(values, weight)
        values, weight = (_block_means(part, self.block) for part in (values, weight))
        return Image(values / np.maximum(weight, 1e-6), weight * weight)

    def _solve(self, normal: Map, guess: Velocity | None = None) -> tuple[Velocity, Velocity]:
        """The mean and variance of the flow, from the whole scene down to the smallest window."""
        prior, most_shear = (TUNING.speed / self.block) ** 2, np.inf
        if guess is not None:  # half of whose error is the scene's, and the rest the windows'
            normal, square = matching.shifted(normal, -guess), float((guess**2).sum(axis=0).mean())
            prior = (TUNING.guess_error**2 * square + (_LEAST_GUESS_ERROR / self.block) ** 2) / 2
            most_shear = prior / 3
        whole = normal.sum(axis=(1, 2), dtype=float)
        moments = np.empty((4, *normal.shape[1:]), normal.dtype)
        moments[:] = _mean_flow(whole, prior)[:, None, None]
        windows = [tuple(normal)]
        for level in range(_WINDOWS):
            windows.append(tuple(blur(row, 2**level, wrap=self.wrap) for row in windows[-1]))
        finest = np.interp(np.log(self.length / self.block), np.log(_WIDTHS), range(_WINDOWS))
        for level in reversed(range(int(finest), _WINDOWS)):
            area = min(4 * np.pi * _WIDTHS[level] ** 2, normal[0].size)
            squared_speed = self.block**2 * (moments[:2] ** 2).sum(axis=0)
            rate = TUNING.shear**2 + TUNING.shear_of_speed**2 * squared_speed
            shear = rate * float(_WIDTHS[level] ** 2 * min(level + 1 - finest, 1))
            _refine(windows[level + 1], float(area), np.minimum(shear, most_shear), moments)
        return moments[:2] if guess is None else moments[:2] + guess, moments[2:]


def is_worth_a_pass(cells: float) -> bool:
    """Whether a displacement that has changed by this much should be worked through again."""
    return cells >= TUNING.settled


def _moving(flow: Flow, image: Image, share: float) -> tuple[Image, Image, Flow]:
    """The last frame and this one less what stays put, and the flow with the pair in its sums."""
    if flow.still is None:
        return flow.last, image, flow
    known = flow.still[2] > 1e-3
    means = share * flow.still[:2] / np.maximum(flow.still[2], 1e-3)
    before, after = (
        Image((each.values - mean) * (known & (each.weight > 0)), each.weight * known)
        for each, mean in zip((flow.last, image), means, strict=True)
    )
    both = flow.last.weight * image.weight
    pair = both * np.array([flow.last.values, image.values, np.ones_like(both)])
    faded = float(np.exp(-1 / TUNING.still_memory)) * flow.still[:3]
    return before, after, replace(flow, still=np.concatenate([flow.still[3:], faded + pair]))


def _mean_flow(normal: Map, prior: float) -> Map:
    """Two means and two variances: the posterior of "at rest" and "moving", mixed by their odds."""
    precision = np.array([normal[:2], normal[1:3]]) + np.eye(2) / prior
    covariance = np.linalg.inv(precision + 1e-6 * np.trace(precision) * np.eye(2))
    mean = covariance @ normal[3:]
    moving = expit(0.5 * (mean @ normal[3:] + np.log(np.linalg.det(covariance / prior))))
    return np.append(moving * mean, np.diag(covariance) + moving * (1 - moving) * mean**2)


def _distance(one: Velocity, other: Velocity, normal: Map) -> float:
    """The root mean square of their difference, as far as the equations can show it."""
    down, across = one - other
    form = normal[0] * down**2 + 2 * normal[1] * down * across + normal[2] * across**2
    return float(np.sqrt(2 * max(form.sum(), 0) / (normal[0].sum() + normal[2].sum() + 1e-30)))


def _block_means(values: Map, block: int) -> Map:
    for axis in (0, 1):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], block), axis)
    return values / block**2


@kernel
def _refine(normal: tuple[Map, ...], area: float, shear: Map, moments: Map) -> None:
    """v ← v + (A + I/τ²)⁻¹(b − Av) in each window, in place, with τ² the shear's variance."""
    for i in range(moments.shape[1]):
        for j in range(moments.shape[2]):
            a, b, d = area * normal[0][i, j], area * normal[1][i, j], area * normal[2][i, j]
            v, u = moments[0, i, j], moments[1, i, j]
            left = area * normal[3][i, j] - a * v - b * u
            right = area * normal[4][i, j] - b * v - d * u
            # In proportion too, so that rounding cannot make it singular along a straight edge.
            ridge = 1 / shear[i, j] + 1e-4 * (a + d)
            inverse = 1 / ((a + ridge) * (d + ridge) - b * b)
            a, b, d = (d + ridge) * inverse, -b * inverse, (a + ridge) * inverse
            moments[0, i, j], moments[1, i, j] = v + a * left + b * right, u + b * left + d * right
            # The wider window's error stays as far as this one does not overrule it.
            p, q = moments[2, i, j] * ridge**2, moments[3, i, j] * ridge**2
            moments[2, i, j] = a + a * a * p + b * b * q
            moments[3, i, j] = d + b * b * p + d * d * q
