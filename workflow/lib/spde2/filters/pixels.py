"""The filter for gaps, edges and uneven noise, at FFT cost.

The means live on the (padded) pixels. Their covariance is  D P D + E X E.  P is that of a pixel
that is always seen and X what missed updates add to it; both are diagonal in Fourier space. D,
near 1, and E share out each pixel's variance, which `ageing` keeps, between the two. Scaling P
alone would pass a cloud edge's innovation on, magnified, to the inside, and can be unstable.
"""

import copy
from typing import Any, Self

import numpy as np

from spde2.data.grid import FloatArray
from spde2.filters.ageing import Ageing
from spde2.models.spectral import START, Spectral, substeps
from spde2.numerics import algebra, margin
from spde2.numerics.blur import BOX, blur
from spde2.numerics.pointwise import inner, pointwise
from spde2.numerics.solver import InnovationCovariance, Term

Arrays = dict[str, Any]
_SINGLE_PRECISION_FROM = 1 << 18  # cells; the solver's tolerance is far coarser than either
_MOST_SCALE = 1.1  # of D²
# The variances that give the best gains understate the error inside a gap. What a pixel has above
# the typical one is reported this much larger, which brings it near the dense filter's.
_UNDERSTATED = 1.4
_MISSED = 6  # updates whose absence gives X its spectrum


class PixelFilter:
    """It works on the field less its mean, over its scale.

    A step replaces the state's arrays and changes none, so copies may share them.
    """

    # The attributes that make up the state: what outputs need, and what only later frames do.
    ESTIMATES: tuple[str, ...] = ("mean", "cov", "variance")
    MEMORIES: tuple[str, ...] = ()

    def __init__(self, spectral: Spectral) -> None:
        self.spectral, self.basis = spectral, spectral.basis
        self.ageing = Ageing(spectral)
        self.dtype = np.dtype("f4" if self.basis.size >= _SINGLE_PRECISION_FROM else "f8")
        self.field_type = self.dtype if self.basis.real else np.result_type(self.dtype, "c8")
        self.white = float(spectral.values["obs_variance"])
        coloured = spectral.model.options.noise == "coloured"
        self._coloured = spectral.noise - self.white if coloured else None
        self._coloured_variance = spectral.total(spectral.noise - self.white) if coloured else 0.0
        self.mean: Any = (np.zeros(self.basis.shape, self.field_type),) * 2  # α and β
        self.cov = np.zeros((4, len(spectral.modes)))  # P
        self.variance = np.zeros(self.basis.shape, self.dtype)  # of α
        self.levels: Any = (1.0, 1.0, 1.0)  # `local.Levels`
        self.following = True

    def copy(self) -> Self:
        return copy.copy(self)

    def forecaster(self) -> Self:
        """A copy that will see no more frames, and so need not prepare for them."""
        twin = self.copy()
        twin.following = False
        return twin

    def state(self) -> Arrays:
        return {name: getattr(self, name) for name in (*self.ESTIMATES, *self.MEMORIES)}

    def restore(self, state: Arrays) -> None:
        """Take up those parts of the state that are given."""
        for name in state.keys() & {*self.ESTIMATES, *self.MEMORIES}:
            setattr(self, name, float(state[name]) if name == "lead" else state[name])

    def take_over(self, rows: FloatArray) -> None:
        """Continue from the exact filter's state."""
        scale = self.spectral.scales.field
        mean = self.basis.inverse(rows[0:4:2] + 1j * rows[1:4:2]) / scale
        self.mean, self.cov = mean.astype(self.field_type), rows[4:] / scale**2
        self.variance = np.full(self.basis.shape, self.spectral.total(self.cov[0]), self.dtype)

    def step(
        self, frame: Any, time: float, dt: float, relative: Any, likelihood: bool = False
    ) -> Arrays:
        """Predict, then update. Returns the innovation and its spread in the cube's units."""
        self.predict(dt)
        prediction, scale, inside = self.prediction(), self.spectral.scales.field, self.basis.inside
        padded = np.full(self.basis.shape, np.nan, self.field_type)
        _standardise(padded[inside], frame, self.spectral.fitted.mean, scale)
        result = self.update(padded, relative, likelihood)
        found = (result.pop(name)[inside] for name in ("innovation", "seen", "variance"))
        result["innovation"], result["innovation_sd"] = _in_units(*found, scale)
        return result | {"prediction": prediction}

    def prediction(self) -> Arrays:
        """What the smoother needs to know of the prediction just made."""
        return {"predicted_mean": self.mean, "predicted_variance": self.variance}

    def carried_back(self, fields: Any, kept: Any, record: Arrays) -> tuple[Any, Any]:
        """Means and a map, from after the step of `record` to where they were before it."""
        return fields, kept

    def predict(self, dt: float) -> None:
        if dt == START:
            self.cov = self.spectral.system_on(self.spectral.modes, START)[8:].copy()
            self.mean = (np.zeros_like(self.mean[0]),) * 2
            self.variance = np.full_like(self.variance, self.spectral.total(self.cov[0]))
            return
        count = substeps(dt)
        for _ in range(count):
            system = self.spectral.system(dt / count)
            before = self.ageing.table(self.cov)[0]
            self.cov = algebra.predicted(system, self.cov)
            after, fresh = self.ageing.table(self.cov)[0], self.spectral.total(system[8])
            self.variance = self.ageing.follow(self.variance, before, after, fresh)
            self._move(system, dt / count)
            for field in self.mean:
                margin.absorb(field, self.basis)

    def _move(self, system: FloatArray, dt: float) -> None:
        spectra = [self.basis.forward(field) for field in self.mean]
        algebra.move(system, spectra, self.spectral.modes.kept)
        self.mean = [self.basis.inverse(spectrum) for spectrum in spectra]

    def rate_variance(self) -> Any:
        return self.ageing.follow(self.variance, *self.ageing.table(self.cov))

    def noise(self, relative: Any) -> Any:
        """The model's white observation variance: a number, or one for each pixel."""
        if relative is None:
            return self.white
        return self.white * self.basis.embed(
            np.where(relative > 0, relative, 1) ** 2, 1.0, self.dtype
        )

    def update(self, frame: Any, relative: Any, likelihood: bool = False) -> Arrays:
        """Take in a standardised frame, padded with NaN."""
        noise = self.noise(relative)
        innovation, seen, variance = self._compare(frame, noise)
        loglik = self._condition(innovation, seen, noise, likelihood) if seen.any() else 0.0
        return {"innovation": innovation, "seen": seen, "variance": variance, "loglik": loglik}

    def _compare(self, frame: Any, noise: Any) -> tuple[Any, Any, Any]:
        """The innovation (0 if unseen), the pixels seen, and the innovation's variance."""
        return *_difference(frame, self.mean[0]), self._observed_variance(noise)

    def _observed_variance(self, noise: Any) -> Any:
        return _total(self._field_variance(), noise, *self.levels[:2], self._coloured_variance)

    def _field_variance(self) -> Any:
        return _widened(self.variance, self.spectral.total(self.cov[0]))

    def _condition(self, innovation: Any, seen: Any, noise: Any, likelihood: bool) -> float:
        """The Kalman update, where the state's covariance is `levels` times the model's."""
        spectral, count = self.spectral, int(np.count_nonzero(seen))
        precision, mask = _precision(seen, self.levels[1], noise, self.dtype)
        typical = float(np.exp(inner(_log(blur(precision, 1, BOX, wrap=True)), mask) / count))
        spectrum = 1 / typical + (0 if self._coloured is None else self._coloured)
        updated, excess = algebra.updated(spectral.system(1.0), self.cov, spectrum, _MISSED)
        terms = self._terms(excess, seen)
        coloured = [] if self._coloured is None else [Term(mask, self._coloured.astype(self.dtype))]
        whole = (self.cov[0] + spectrum).astype(self.dtype)
        observed = [Term(scale, cov[0].astype(self.dtype)) for cov, scale, _ in terms] + coloured
        share = spectral.share.astype(self.dtype)
        system = InnovationCovariance(self.basis, mask, observed, noise, whole, share)
        solution = system.solve(innovation)
        mean = self.mean
        for cov, *scales in terms:
            pull = self.basis.forward(_product(solution, scales[0]))
            changes = map(self.basis.inverse, algebra.first_column(cov, pull))
            mean = [_added(*parts) for parts in zip(mean, scales, changes, strict=True)]
        # With white noise alone, a pixel is known at least as well as it was measured.
        bands = self.ageing.bands(self.cov[0], spectrum, typical, self.variance, precision)
        self.mean, self.cov, self.variance = mean, updated, bands.variance(self._coloured is None)
        if not likelihood:
            return 0.0
        turn, half = (2 * np.pi, 0.5) if self.basis.real else (np.pi, 1.0)
        colour = 0.0 if self._coloured is None else spectral.total(np.log(spectrum * typical))
        each = np.log(turn * spectral.scales.field**2) + colour
        log_det = bands.log_det() + inner(_log(noise + 0 * mask), mask) + count * each
        return float(-half * (inner(solution, innovation) + log_det))

    def _terms(self, excess: FloatArray, seen: Any) -> list[tuple[FloatArray, Any, Any]]:
        """P and X, each with its scales for α and β; only P if no seen pixel needs X."""
        total, variances = self.spectral.total, (self.variance, self.rate_variance())
        usual = [max(total(self.cov[row]), 1e-30) for row in (0, 3)]
        extra = [max(total(excess[row]), 1e-3 * u) for row, u in zip((0, 3), usual, strict=True)]
        field, rate = map(_scales, variances, self.levels[1:], usual, extra)
        terms = [(self.cov, field[0], rate[0]), (excess, field[1], rate[1])]
        return terms if np.any(seen & (self.variance > _MOST_SCALE * usual[0])) else terms[:1]

    def output(self, name: str) -> Any:
        """One of the result's variables over the window, in the cube's units."""
        scales, inside = self.spectral.scales, self.basis.inside
        factor = np.float64(scales.field / scales.step if name.startswith("rate") else scales.field)
        if name == "field":
            return _restored(self.mean[0][inside], factor, self.spectral.fitted.mean)
        if name == "rate":
            return _product(self.mean[1][inside], factor)
        return _root(self.spread(name), factor)

    def spread(self, name: str) -> Any:
        """The square of `field_sd`, `rate_sd` or `obs_sd` over the window."""
        if name == "obs_sd":
            return self._observed_variance(self.white)[self.basis.inside]
        if name == "rate_sd":
            return _product(self.rate_variance(), self.levels[2])[self.basis.inside]
        return _product(self._field_variance(), self.levels[1])[self.basis.inside]


@pointwise
def _standardise(out: Any, frame: Any, mean: complex, scale: float) -> None:
    out[:] = (frame - np.asarray(mean)) / scale


@pointwise
def _difference(frame: Any, predicted: Any) -> tuple[Any, Any]:
    seen = np.isfinite(frame)
    return np.where(seen, frame - predicted, 0), seen


@pointwise
def _in_units(innovation: Any, seen: Any, variance: Any, scale: float) -> tuple[Any, Any]:
    factor = np.float64(scale)
    return np.where(seen, factor * innovation, np.nan), factor * np.sqrt(variance)


@pointwise
def _total(variance: Any, noise: Any, noise_level: Any, level: Any, coloured: float) -> Any:
    return level * variance + (noise_level * noise + coloured)


@pointwise
def _widened(variance: Any, usual: float) -> Any:
    return variance + (_UNDERSTATED - 1) * np.maximum(variance - usual, 0)


@pointwise
def _precision(seen: Any, level: Any, noise: Any, dtype: Any) -> tuple[Any, Any]:
    mask = seen.astype(dtype)
    return mask * level / noise, mask


@pointwise
def _scales(variance: Any, level: Any, usual: float, extra: float) -> tuple[Any, Any]:
    """D and E"""
    within = np.minimum(variance, _MOST_SCALE * usual)
    return np.sqrt(level * within / usual), np.sqrt(level * (variance - within) / extra)


_log = pointwise(lambda values: np.log(values + 1e-30))
_product = pointwise(lambda values, factor: values * factor)
_root = pointwise(lambda variance, factor: factor * np.sqrt(variance))
_added = pointwise(lambda base, scale, change: base + scale * change)
_restored = pointwise(lambda values, scale, mean: values * scale + mean)
