"""Estimates that use later frames too, in bounded memory."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from spde2.filters import cubes
from spde2.filters.ageing import AGES
from spde2.filters.exact import Arrays, ExactFilter
from spde2.filters.pixels import PixelFilter
from spde2.filters.stream import Stream, blocks, frames
from spde2.models.spectral import START, substeps
from spde2.numerics import algebra
from spde2.numerics.spill import Spill

_LEVELS = (0, 2, 4, 6)  # the entries of AGES at which the gain is computed
# Scaling by pixel leaks a little error into modes that the model holds to be known. Without a
# white ridge of this share of the variance, undoing their diffusion would blow that error up.
_RIDGE = 0.02


def smooth(stream: Stream, cube: xr.DataArray, names: Sequence[str]) -> Iterator[Arrays]:
    """The named variables for each of `cubes.chunks(cube)`, in order."""
    with Spill() as results:
        exact = isinstance(stream.engine, ExactFilter) and _whole_or_empty(cube)
        for arrays in (_exact if exact else _on_pixels)(stream, cube, names):
            results.push(arrays)
        while results:
            yield results.pop()


def _whole_or_empty(cube: xr.DataArray) -> bool:
    for _, values, _, relative in blocks(cube):
        rows = values.reshape(len(values), -1)
        if relative is not None or not (np.isfinite(rows).all(1) | np.isnan(rows).all(1)).all():
            return False
    return True


def _exact(stream: Stream, cube: xr.DataArray, names: Sequence[str]) -> Iterator[Arrays]:
    """Last chunk first. Only the state before each chunk is kept; the rest is computed again."""
    engine = stream.engine
    assert isinstance(engine, ExactFilter)
    with Spill() as starts:
        for _, values, times, _ in blocks(cube):
            starts.push({"state": engine.state.copy(), "dts": stream.steps_to(times)})
            stream.run(values, times)
        later = np.zeros_like(engine.state)
        for part in reversed(list(cubes.chunks(cube))):
            start, out = starts.pop(), stream.allocate(names, part.stop - part.start)
            engine.state = start["state"]
            engine.smooth(engine.transform(cubes.read(cube, part)[0]), start["dts"], later, out)
            yield out


def _on_pixels(stream: Stream, cube: xr.DataArray, names: Sequence[str]) -> Iterator[Arrays]:
    smoothed = backwards(stream, frames(cube))
    for part in reversed(list(cubes.chunks(cube))):
        out = stream.allocate(names, part.stop - part.start)
        for t in reversed(range(part.stop - part.start)):
            engine = next(smoothed)
            for name, array in out.items():
                array[t] = engine.output(name)
        yield out


def backwards(stream: Stream, given: Iterator[tuple[Any, float, Any]]) -> Iterator[PixelFilter]:
    """The Rauch-Tung-Striebel smoother: filters holding the smoothed states, last frame first."""
    engine = stream.on_pixels()
    with Spill() as steps:
        for frame, time, relative in given:
            cubes.refuse_infinities(frame)
            (dt,) = stream.steps_to(np.array([time]))
            count = substeps(dt)
            for left in reversed(range(count)):
                # A long gap is taken in steps, which the smoother then goes back over.
                shown = np.full_like(frame, np.nan, dtype=engine.field_type) if left else frame
                when = time - left * dt / count * stream.fitted.scales.step if left else time
                ahead = engine.step(shown, when, dt / count, relative)["prediction"]
                state = {name: getattr(engine, name) for name in engine.ESTIMATES}
                steps.push(state | ahead | {"dt": dt / count, "real": not left})
            stream.time = time
        later: tuple[PixelFilter, Arrays] | None = None
        while steps:
            record, now = steps.pop(), engine.copy()
            now.restore(record)
            if later is not None and later[1]["dt"] != START:
                _correct(now, *later)
            later = now, record
            if record["real"]:
                yield now


def _correct(now: PixelFilter, later: PixelFilter, record: Arrays) -> None:
    """m ← m + J (smoothed − predicted).  J depends on a pixel's age, so several are blended."""
    basis, total = now.basis, now.spectral.total
    system, table = now.spectral.system(float(record["dt"])), now.ageing.table(now.cov)
    surprise, kept = later.carried_back(
        np.subtract(later.mean, record["predicted_mean"]),
        later.variance / np.maximum(record["predicted_variance"], 1e-30),
        record,
    )
    surprise = basis.forward(surprise)
    level = np.interp(np.log(now.variance + 1e-30), np.log(table[0, _LEVELS]), range(len(_LEVELS)))
    mean, explained = np.array(now.mean), np.zeros(basis.shape)
    ahead = algebra.predicted(system, now.cov)
    ridge = _RIDGE * np.array([total(ahead[0]), total(ahead[3])]) + 1e-100
    cov, typical = now.cov, 1.0
    for index, age in enumerate(AGES[i] for i in _LEVELS):
        weight = np.maximum(1 - np.abs(level - index), 0)
        if index and weight.max() < 1e-3:
            continue
        with np.errstate(all="ignore"):
            aged = algebra.predicted(now.spectral.system(float(age)), now.cov) if age else now.cov
            gain = np.nan_to_num(algebra.smoother_gain(system, aged, ridge), posinf=0, neginf=0)
            told = total(algebra.sandwich(gain, algebra.predicted(system, aged))[0])
            fraction = float(np.clip(np.nan_to_num(np.divide(told, total(aged[0]))), 0, 1 - 1e-6))
        mean += weight * basis.inverse(np.einsum("ijm,jm->im", gain, surprise))
        explained += weight * fraction
        if not index:
            cov = now.cov + algebra.sandwich(gain, later.cov - ahead)
            typical = 1 - fraction * (1 - total(later.cov[0]) / max(total(ahead[0]), 1e-300))
    # The same scalar rule for every pixel, scaled to be exact for the typical one.
    exact = total(cov[0]) / max(total(now.cov[0]), 1e-300)
    ratio = (1 - explained * (1 - np.clip(kept, 0, 1))) * exact / typical
    now.mean, now.cov = mean, cov
    now.variance = (now.variance * np.clip(ratio, 0, 1)).astype(now.dtype)
