"""The maps and the parameters that leave the least prediction error.

Each round weighs the residuals, chooses each map's prior by its marginal likelihood, and takes
Gauss-Newton steps: some on the maps, then one on θ.
"""

from dataclasses import replace

import numpy as np

from spde2.data.grid import FloatArray
from spde2.fitting import scoring
from spde2.fitting.medium import curvature, weights
from spde2.fitting.medium.holes import Holes
from spde2.fitting.medium.loss import Point
from spde2.models.medium import FORMS
from spde2.models.parameters import Coding
from spde2.numerics.arrays import Map
from spde2.numerics.pointwise import inner

_MAP_STEPS, _PRIOR_STEPS = 4, 4  # in a round
_LONGEST = np.array([0.3, 1.5])  # step in either logarithm, beyond which the loss is not quadratic
_CAUTION = 1.0, 2.0  # on each prior's determinant: the forcing is uneven only if it plainly is
_NUDGE = 3e-3  # of θ, for derivatives in single precision


class Search:
    """`point` is the best so far. `priors` and `evidence` are of the speed, then the forcing."""

    def __init__(self, point: Point, coding: Coding, wavelength: float) -> None:
        self.point, self._coding, self._canvas = point, coding, point.sample.canvas
        self.priors, self.information = [self._canvas.start] * 2, np.zeros((0, 0))
        self._lengths = np.ones(2)  # of the maps' steps, over Gauss and Newton's
        self._holes = Holes.of(point.sample, wavelength, point.observer.basis)
        self._clear = weights.clear_of_gaps(self._holes.pattern, wavelength) * self._holes.measured

    def run(self, directions: FloatArray, enough: float, most: int) -> tuple[int, bool]:
        """Return the number of rounds, and whether the last gained less than `enough`.

        θ keeps to the rows of `directions` until that stalls, and leaves them only if it pays.
        """
        everyway, done, stalled = np.eye(len(self.point.theta)), 0, False
        while not stalled and done < most:
            done, stalled = done + 1, self._round(directions) < enough
            ending = (stalled or done == most) and len(directions) < len(everyway)
            if ending and self._step_parameters(everyway, 3 * enough):
                directions, stalled = everyway, False
        return done, stalled

    def _round(self, directions: FloatArray) -> float:
        """Return what the round gained. θ moves along the rows of `directions`."""
        self.point = self._holes.filled(self.point)
        self.point = point = self.point.weighted(weights.weights(self.point, self._clear))
        self.evidence, before = curvature.evidence(point), point.loss
        self.priors = [
            each.likeliest(score + each.times(logs), prior, _PRIOR_STEPS, caution)
            for each, score, logs, prior, caution in zip(
                self.evidence, point.score, point.logs, self.priors, _CAUTION, strict=True
            )
        ]
        del point  # and with it a pass's worth of memory
        for _ in range(_MAP_STEPS):
            self._step_maps()
        other = replace(self.point, form=FORMS[self.point.form == FORMS[0]])
        self.point = min(self.point, other, key=lambda each: each.loss)
        self._recentre()
        self._step_parameters(directions)
        return before - self.point.loss

    def _step_parameters(self, directions: FloatArray, least: float = 0.0) -> bool:
        """Take a step of Fisher's scoring, if it gains this much. Derivatives are differences."""
        if not len(directions):
            return False
        here, inside = self.point, self.point.observer.basis.inside
        root, counts = np.sqrt(here.weights.precision[inside]), here.counts.ravel()
        residuals, logs = here.residuals[inside], here.log_variances
        slopes, log_slopes = (np.empty((len(directions), a.size), "f4") for a in (root, logs))
        for i, row in enumerate(_NUDGE * directions):
            near = replace(here, theta=here.theta + row, pace=here.observer.propagator.pace)
            slopes[i] = ((near.residuals[inside] - residuals) * root).ravel() / _NUDGE
            log_slopes[i] = (near.log_variances - logs).ravel() / _NUDGE
        gradient = np.einsum("in,n->i", slopes, (root * residuals).ravel(), dtype=float)
        gradient += np.einsum("in,n->i", log_slopes, counts) / 2
        self.information = np.einsum("in,jn->ij", slopes, slopes, dtype=float)
        self.information += np.einsum("in,jn,n->ij", log_slopes, log_slopes, counts) / 4
        bounds = self._coding.bounds()
        along = directions @ here.theta, gradient, self.information, bounds @ directions.T
        for longest in (1.5, 0.5, 0.15):
            step = scoring.newton(*along, longest)[0] @ directions
            there = replace(here, theta=np.clip(here.theta + step, *bounds))
            if there.loss < here.loss:
                self.point = there if there.loss < here.loss - least else here
                break
        return self.point is not here

    def _slopes(self, point: Point) -> Map:
        """The score less the priors' pull S⁻¹m."""
        inverses = np.array([1 / self._canvas.spectrum(prior) for prior in self.priors])
        return point.score - self._canvas.basis.convolve(point.logs, inverses).real

    def _step_maps(self) -> None:
        """Take the step (S⁻¹ + H)⁻¹ × slope. The slope at its end sets the next one's length."""
        here, slopes = self.point, self._slopes(self.point)
        steps = np.array(
            [e.mean(*pair) for e, *pair in zip(self.evidence, slopes, self.priors, strict=True)]
        )
        largest = np.abs(steps[self._canvas.basis.inside]).reshape(2, -1).max(axis=1)
        lengths = np.minimum(self._lengths, _LONGEST / (largest + 1e-30))
        before = np.array(list(map(inner, slopes, steps))) + 1e-100
        for _ in range(4):
            there = replace(here, logs=here.logs + (steps.T * lengths).T)
            after = np.array(list(map(inner, self._slopes(there), steps)))
            if lengths @ (before + after) > 0:  # twice the gain, by the trapezium rule
                secant = lengths * before / np.maximum(before - after, before / 2)
                self.point, self._lengths = there, np.clip(secant, 0.05, 2)
                return
            lengths = lengths / 3

    def _recentre(self) -> None:
        """Move the map's mean into Σ, whose even medium the gains are computed for."""
        values, logs = self._coding.decode(self.point.theta), self.point.logs.copy()
        if "diffusion" in values:
            logs[0] -= (shift := logs[0][self._canvas.basis.inside].mean())
            values["diffusion"] = np.exp(2 * shift) * np.array(values["diffusion"])
            self.point = replace(self.point, theta=self._coding.encode(values), logs=logs)
