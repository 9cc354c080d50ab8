"""The filter for gaps, edges and uneven noise, at FFT cost.

The means live on the (padded) pixels. Their covariance is  D P D + E X E.  P is that of a pixel
that is always seen and X what missed updates add to it; both are diagonal in Fourier space. D ≤ 1
and E share out each pixel's variance, which `ageing` keeps, between the two. Scaling P alone would
pass a cloud edge's innovation on, magnified, to the inside, and can make the filter unstable.
"""

import copy
from typing import Any, Self

import numpy as np

from spde2.data.grid import FloatArray
from spde2.inference import algebra, margin
from spde2.inference.ageing import Ageing
from spde2.inference.blur import BOX, blur
from spde2.inference.local import Levels
from spde2.inference.solver import InnovationCovariance, inner
from spde2.inference.spectral import START, Spectral, substeps

Arrays = dict[str, Any]
_SINGLE_PRECISION_FROM = 1 << 18  # cells; the solver's tolerance is far coarser than either
_MISSED = 4  # updates whose absence gives X its spectrum
_EVEN = Levels(1.0, 1.0, 1.0)


class PixelFilter:
    """It works on the field less its mean, over its scale. Its arrays are replaced, not changed."""

    def __init__(self, spectral: Spectral) -> None:
        self.spectral, self.basis = spectral, spectral.basis
        self.ageing = Ageing(spectral)
        self.dtype = np.dtype("f4" if self.basis.size >= _SINGLE_PRECISION_FROM else "f8")
        self.field_type = self.dtype if self.basis.real else np.result_type(self.dtype, "c8")
        self.white = float(spectral.values["obs_variance"])
        coloured = spectral.model.options.noise == "coloured"
        self._coloured = spectral.noise - self.white if coloured else None
        self.mean = np.zeros((2, *self.basis.shape), self.field_type)  # α and β
        self.cov = np.zeros((4, len(spectral.modes)))  # P
        self.variance = np.zeros(self.basis.shape, self.dtype)  # of α
        self.following = True

    def copy(self) -> Self:
        return copy.copy(self)

    def state(self) -> Arrays:
        return {"mean": self.mean, "cov": self.cov, "variance": self.variance}

    def restore(self, state: Arrays) -> None:
        self.mean, self.cov, self.variance = state["mean"], state["cov"], state["variance"]

    def take_over(self, rows: FloatArray) -> None:
        """Continue from the exact filter's state."""
        scale = self.spectral.scales.field
        mean = self.basis.inverse(rows[0:4:2] + 1j * rows[1:4:2]) / scale
        self.mean, self.cov = mean.astype(self.field_type), rows[4:] / scale**2
        self.variance = np.full(self.basis.shape, self.cov[0] @ self.spectral.share, self.dtype)

    def standardised(self, frame: Any) -> Any:
        """A frame in the filter's units, padded with NaN."""
        frame = frame - np.asarray(self.spectral.fitted.mean)
        return self.basis.embed(frame / self.spectral.scales.field, np.nan, self.field_type)

    def step(
        self, frame: Any, time: float, dt: float, relative: Any, likelihood: bool = False
    ) -> Arrays:
        """Predict, then update. Returns the innovation and its spread in the cube's units."""
        self.predict(dt)
        prediction = self.prediction()
        result = self.update(self.standardised(frame), relative, likelihood)
        scale, inside = np.float64(self.spectral.scales.field), self.basis.inside
        return result | {
            "innovation": scale * result["innovation"][inside],
            "innovation_sd": scale * np.sqrt(result["variance"][inside]),
            "prediction": prediction,
        }

    def prediction(self) -> Arrays:
        """What the smoother needs to know of the prediction just made."""
        return {"predicted_mean": self.mean, "predicted_variance": self.variance}

    def carried_back(self, fields: Any, record: Arrays) -> Any:
        """Fields after the step of `record`, at the places where their contents were before it."""
        return fields

    def forecaster(self) -> Self:
        """A copy that will see no more frames, and so need not prepare for them."""
        twin = self.copy()
        twin.following = False
        return twin

    def predict(self, dt: float) -> None:
        if dt == START:
            self.mean, self.cov = np.zeros_like(self.mean), self.spectral.system(START)[8:]
            self.variance = np.full_like(self.variance, self.cov[0] @ self.spectral.share)
            return
        count = substeps(dt)
        for _ in range(count):
            system = self.spectral.system(dt / count)
            before = self.ageing.table(self.cov)[0]
            self.cov = algebra.predicted(system, self.cov)
            after, fresh = self.ageing.table(self.cov)[0], system[8] @ self.spectral.share
            self.variance = self.ageing.follow(self.variance, before, after, fresh)
            self._move(system, dt / count)

    def _move(self, system: FloatArray, dt: float) -> None:
        spectra = self.basis.forward(self.mean)
        algebra.move(system, spectra, self.spectral.modes.kept)
        self.mean = self.basis.inverse(spectra)
        margin.absorb(self.mean, self.basis)

    def rate_variance(self) -> Any:
        return self.ageing.follow(self.variance, *self.ageing.table(self.cov))

    def noise(self, relative: Any) -> Any:
        """Each pixel's white observation variance."""
        if relative is None:
            return np.full(self.basis.shape, self.white, self.dtype)
        return self.white * self.basis.embed(np.nan_to_num(relative, nan=1.0) ** 2, 1.0, self.dtype)

    def update(self, frame: Any, relative: Any, likelihood: bool = False) -> Arrays:
        """Take in a standardised frame. Returns its innovation and their variance, and `loglik`."""
        innovation = frame - self.mean[0]
        noise = self.noise(relative)
        variance = self.variance + noise + self._coloured_variance
        seen = np.isfinite(innovation)
        loglik = 0.0
        if seen.any():
            loglik = self._condition(np.where(seen, innovation, 0), seen, noise, _EVEN, likelihood)
        return {"innovation": innovation, "variance": variance, "loglik": loglik}

    def _condition(
        self, innovation: Any, seen: Any, noise: Any, levels: Levels, likelihood: bool
    ) -> float:
        """The Kalman update, where the state's covariance is `levels` times the model's."""
        precision = seen * levels.field / noise
        typical = float(np.exp(np.log(blur(precision, 1, BOX, wrap=True)[seen]).mean()))
        spectrum = 1 / typical + (0 if self._coloured is None else self._coloured)
        updated = algebra.updated(self.cov, spectrum)
        covs, scales, rate_scales = self._terms(updated, seen, levels)
        spectra, masked = [cov[0] for cov in covs], scales * seen
        if self._coloured is not None:
            spectra, masked = [*spectra, self._coloured], np.array([*masked, seen], self.dtype)
        solution = InnovationCovariance(
            self.basis,
            seen,
            masked,
            np.array(spectra, self.dtype),
            noise,
            (self.cov[0] + spectrum).astype(self.dtype),
            1 / typical,
        ).solve(innovation)
        mean = self.mean.copy()
        for cov, scale, rate_scale in zip(covs, scales, rate_scales, strict=True):
            pull = self.basis.forward(scale * solution)
            change = self.basis.inverse(algebra.first_column(cov, pull))
            mean[0] += scale * change[0]
            mean[1] += rate_scale * change[1]
        result = self.ageing.update(self.cov[0], spectrum, typical, self.variance, precision)
        self.mean, self.cov, self.variance = mean, updated, result.variance
        if self._coloured is None:  # a pixel is known at least as well as it was measured
            self.variance = np.minimum(self.variance, 1 / np.maximum(precision, 1e-20))
        if not likelihood:
            return 0.0
        turn, half = (2 * np.pi, 0.5) if self.basis.real else (np.pi, 1.0)
        log_det = result.log_det() + np.log(noise[seen]).sum(dtype=float)
        each = np.log(turn * self.spectral.scales.field**2) + np.sum(
            np.log(spectrum * typical) * self.spectral.share
        )
        return -half * float(inner(solution, innovation) + log_det + seen.sum() * each)

    def _terms(self, updated: FloatArray, seen: Any, levels: Levels) -> tuple[Any, Any, Any]:
        """P and X, with D and E for α and for β. X is left out if no seen pixel needs it."""
        share, variances = self.spectral.share, (self.variance, self.rate_variance())
        usual = [max(float(self.cov[row] @ share), 1e-30) for row in (0, 3)]
        covs = [self.cov]
        scales = [[np.minimum(v / u, 1)] for v, u in zip(variances, usual, strict=True)]
        if (self.variance * seen).max() > 1.001 * usual[0]:
            missed = self.spectral.system(1.0).copy()
            missed[8:] = excess = self.cov - updated
            for _ in range(_MISSED - 1):
                excess = algebra.predicted(missed, excess)
            covs.append(excess)
            for listed, v, u, row in zip(scales, variances, usual, (0, 3), strict=True):
                listed.append(np.maximum(v - u, 0) / max(float(excess[row] @ share), 1e-3 * u))
        return (
            covs,
            np.sqrt(levels.field * np.array(scales[0])),
            np.sqrt(levels.rate * np.array(scales[1])),
        )

    @property
    def _coloured_variance(self) -> float:
        return 0.0 if self._coloured is None else float(self._coloured @ self.spectral.share)

    def output(self, name: str) -> Any:
        """One of the result's variables over the window, in the cube's units."""
        scales, inside = self.spectral.scales, self.basis.inside
        factor = np.float64(scales.field / scales.step if name.startswith("rate") else scales.field)
        if name == "field":
            return factor * self.mean[0][inside] + self.spectral.fitted.mean
        if name == "rate":
            return factor * self.mean[1][inside]
        return factor * np.sqrt(self.spread(name)[inside])

    def spread(self, name: str) -> Any:
        """The square of `field_sd`, `rate_sd` or `obs_sd`."""
        if name == "obs_sd":
            return self.variance + self.noise(None) + self._coloured_variance
        return self.rate_variance() if name == "rate_sd" else self.variance
