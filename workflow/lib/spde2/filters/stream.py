"""Filtering frames as they come, in constant time and memory, by whichever filter they need."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from spde2 import progress
from spde2.data.grid import FloatArray, Grid, time_values
from spde2.errors import Spde2Error
from spde2.filters import cubes
from spde2.filters.engines import pixel_filter
from spde2.filters.exact import Arrays, ExactFilter
from spde2.filters.pixels import PixelFilter
from spde2.models.fitted import Fitted
from spde2.models.spectral import Spectral, steps_between
from spde2.numerics import kalman

_STATES = ("field", "rate", "field_sd", "rate_sd")


@dataclass(frozen=True)
class Forecast:
    field: Any
    field_sd: FloatArray
    obs_sd: FloatArray


class Step:
    """One frame's result. All but the innovation is computed on demand, before the next frame."""

    def __init__(self, stream: "Stream", innovation: Any, innovation_sd: Any) -> None:
        self._stream, self.innovation, self.innovation_sd = stream, innovation, innovation_sd

    @cached_property
    def _states(self) -> Arrays:
        return self._stream.present(_STATES)

    field = property(lambda self: self._states["field"])
    rate = property(lambda self: self._states["rate"])
    field_sd = property(lambda self: self._states["field_sd"])
    rate_sd = property(lambda self: self._states["rate_sd"])


class Stream:
    """Exact for as long as the model and the frames allow, and on pixels from then on."""

    def __init__(self, fitted: Fitted, cube: xr.DataArray, grid: Grid | None = None) -> None:
        grid = grid or Grid.of(cube)
        self.fitted, self.grid, self._cube = fitted, grid, cube
        self.time = -np.inf
        self.engine: ExactFilter | PixelFilter
        if fitted.model.can_be_exact:
            self.engine = ExactFilter(Spectral(fitted, grid))
        else:
            self.engine = pixel_filter(fitted, cube, grid)

    def state(self) -> Arrays:
        engine = self.engine
        held = {"modes": engine.rows()} if isinstance(engine, ExactFilter) else engine.state()
        return {name: np.array(value) for name, value in (held | {"time": self.time}).items()}

    def restore(self, state: Arrays) -> None:
        self.time = float(state["time"])
        if "modes" in state:
            if not isinstance(self.engine, ExactFilter):
                self.engine = ExactFilter(Spectral(self.fitted, self.grid))
            self.engine.state = kalman.to_blocks(state["modes"])
        else:
            self.on_pixels().restore({name: np.array(value) for name, value in state.items()})

    def on_pixels(self) -> PixelFilter:
        if isinstance(self.engine, ExactFilter):
            rows, self.engine = self.engine.rows(), pixel_filter(self.fitted, self._cube, self.grid)
            self.engine.take_over(rows)
        return self.engine

    def allocate(self, names: Sequence[str], count: int) -> Arrays:
        """Empty arrays for `run` to fill."""
        signed = float if self.fitted.real else complex
        shape = (count, *self.grid.shape)
        return {name: np.empty(shape, float if name.endswith("_sd") else signed) for name in names}

    def steps_to(self, times: FloatArray) -> FloatArray:
        """The time steps from the present to each of `times` in turn."""
        elapsed = np.diff(times, prepend=self.time)
        if not np.all(elapsed > 0):
            raise Spde2Error("a frame is not later than the one before it: give frames in order")
        return steps_between(elapsed, self.fitted.scales.step)

    def run(
        self, values: Any, times: FloatArray, relative: Any = None, out: Arrays | None = None
    ) -> float:
        """Filter frames into the arrays of `out`; without `out`, return their log-likelihood."""
        if values.shape[1:] != self.grid.shape:
            raise Spde2Error(
                f"a frame is {values.shape[1:]} and the grid {self.grid.shape}: crop it"
            )
        dts, done, loglik = self.steps_to(times), 0, 0.0
        if isinstance(self.engine, ExactFilter) and relative is None:
            spectra = self.engine.transform(values)
            suspects = np.flatnonzero(~np.isfinite(spectra[:, 0]))
            done = next((int(t) for t in suspects if not np.isnan(values[t]).all()), len(values))
            if done:
                loglik, means, variances = self.engine.advance(
                    spectra[:done], dts[:done], bool(out)
                )
                if out:
                    self.engine.render(means, variances, {name: out[name][:done] for name in out})
        for t in range(done, len(values)):
            cubes.refuse_infinities(values[t])
            engine = self.on_pixels()
            noise = None if relative is None else relative[t]
            result = engine.step(values[t], times[t], dts[t], noise, likelihood=out is None)
            loglik += result["loglik"]
            for name, array in (out or {}).items():
                array[t] = result[name] if name in result else engine.output(name)
        self.time = float(times[-1])
        return loglik

    def update(self, frame: Any, time: float, relative_noise: Any = None) -> Step:
        out = self.allocate(("innovation", "innovation_sd"), 1)
        relative = None
        if relative_noise is not None:
            relative = np.broadcast_to(relative_noise, self.grid.shape)[None]
        self.run(np.asarray(frame)[None], np.array([time], dtype=float), relative, out)
        return Step(self, out["innovation"][0], out["innovation_sd"][0])

    def present(self, names: Sequence[str]) -> Arrays:
        """The estimates after the last frame."""
        if isinstance(self.engine, PixelFilter):
            return {name: self.engine.output(name) for name in names}
        rows, out = self.engine.rows(), self.allocate(names, 1)
        means = (rows[0:4:2] + 1j * rows[1:4:2])[:, None]
        self.engine.render(
            means, np.array([[self.engine.spectral.total(rows[i]) for i in (4, 7)]]), out
        )
        return {name: array[0] for name, array in out.items()}

    def forecast(self, times: Any) -> Forecast:
        times = np.asarray(times, dtype=float)
        dts, out = self.steps_to(times), self.allocate(("field", "field_sd", "obs_sd"), len(times))
        if isinstance(self.engine, PixelFilter):
            ahead = self.engine.forecaster()
            for t, dt in enumerate(dts):
                ahead.predict(dt)
                for name, array in out.items():
                    array[t] = ahead.output(name)
            return Forecast(**out)
        exact, out["innovation_sd"] = self.engine.copy(), out.pop("obs_sd")
        for t in range(len(dts)):
            blank = np.full((1, len(exact.spectral.modes)), np.nan, complex)
            _, means, variances = exact.advance(blank, dts[t : t + 1], True)
            exact.render(means, variances, {name: array[t : t + 1] for name, array in out.items()})
        out["obs_sd"] = out.pop("innovation_sd")
        return Forecast(**out)


def open_stream(fitted: Fitted, cube: xr.DataArray) -> Stream:
    """A stream on the grid of `cube`, before its first frame."""
    return Stream(fitted, cubes.checked(cube, fitted))


def blocks(cube: xr.DataArray) -> Iterator[tuple[slice, Any, FloatArray, Any]]:
    """A run of frames at a time: its place, values, times and relative noise."""
    times = time_values(cube)
    for part in cubes.chunks(cube):
        progress.reached(part.start, len(cube))
        values, relative = cubes.read(cube, part)
        yield part, values, times[part], relative


def filtered(stream: Stream, cube: xr.DataArray, names: Sequence[str]) -> Arrays:
    """The named variables for all frames, in memory.

    While the filter is exact, all pixels share each standard deviation. If it stays so, those are
    read-only views of one number a frame: writing them out would take longer than filtering.
    """
    arrays = stream.allocate(names, len(cube))
    spreads = [name for name in names if name.endswith("_sd")]
    shared = {name: np.empty((len(cube), *[1] * (cube.ndim - 1))) for name in spreads}
    for part, values, times, relative in blocks(cube):
        exact = isinstance(stream.engine, ExactFilter) and relative is None
        if shared and not (exact and np.isfinite(values.sum())):
            for name in spreads:
                arrays[name][: part.start] = shared.pop(name)[: part.start]
        stream.run(values, times, relative, {k: v[part] for k, v in (arrays | shared).items()})
    return arrays | {name: np.broadcast_to(each, cube.shape) for name, each in shared.items()}


def frames(cube: xr.DataArray) -> Iterator[tuple[Any, float, Any]]:
    """The arguments of `Stream.update` for each frame."""
    for _, values, times, relative in blocks(cube):
        for t, time in enumerate(times):
            yield values[t], float(time), None if relative is None else relative[t]
