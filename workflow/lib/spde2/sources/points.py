"""Sources of about one cell, or in a wind that carries their plume several cells a step.

The filter's map cannot resolve those: a step's whole output lies along a streak, whose direction
the frames hardly show as motion. But the streak's shape shows it. So around each sharp peak that
stays put, each step is fitted by the exact solution for an even wind v, mixing D and loss λ:

    x̂′ = E x̂ + q δ̂ (1 − E)/z + g δ̂ (1 − E) + c,    E = e^(−z dt),    z = λ + i v·ω + D |ω|²

q is the output, and δ a narrow Gaussian. g is a peak of the ground, which has no plume. A steady
plume shows only q/D and v/D, so D, λ and the source's shape are pooled over the steps.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import product

import numpy as np
import scipy.fft
import scipy.optimize
import xarray as xr
from scipy import ndimage

from spde2.data.grid import FloatArray, time_values
from spde2.motion.wind import Wind
from spde2.numerics.arrays import Indices, Map
from spde2.sources.tuning import TUNING
from spde2.support import threads

REACH = 16  # cells from a peak, in which a step is compared; as many again lie upwind
_MOST, _POOLED = 4, 12  # peaks, and steps that D and λ are taken from
_REFINED = 2  # of the guesses of a step's wind
# Of v, D, λ, the source's shift from its peak, which lies downwind of it, and its squared width.
_LOW = np.array([-REACH, -REACH, 0, 0, -2, -2, 0])
_HIGH = np.array([REACH, REACH, 30, 0.5, 2, 2, 9])
_SIDE = 4 * REACH
_OMEGA = (
    2 * np.pi * np.array(np.meshgrid(np.fft.fftfreq(_SIDE), np.fft.rfftfreq(_SIDE), indexing="ij"))
)
_SQUARE = (_OMEGA**2).sum(axis=0)
_SLOPES = np.array([*(1j * _OMEGA), _SQUARE, 1 + 0 * _SQUARE])  # of z, by v, D and λ
_V, _D, _SHIFT, _WIDTH, _Q = slice(2), 2, slice(4, 6), 6, 7  # among a step's unknowns


@dataclass(frozen=True)
class PointSource:
    centre: FloatArray  # in cells
    total: FloatArray  # for each frame: of the step that ends there, in field × cells a step
    variance: FloatArray


@threads.with_serial_blas
def point_sources(
    states: xr.Dataset, step: float, near: FloatArray | None = None
) -> list[PointSource]:
    """Find them in the transport model's states; or the one within two cells of a place."""
    field, found = states["field"], []
    if len(field) < 3 or min(field.shape[1:]) < 3:
        return []
    peaks, heights = _peaks(field)
    dts, wind = np.diff(time_values(field)) / step, Wind(field, step)
    for index, peak in enumerate(peaks):
        if near is not None and np.abs(peak - near).max() > 2:
            continue
        others = [each for each in peaks if 0 < np.abs(each - peak).max() < 1.5 * REACH]

        step_to = partial(_Step, states, [peak, *others], wind, dts)
        height = heights[1:, index]
        lit = 1 + np.flatnonzero(height >= TUNING.sharp * height.max())
        some = np.unique(lit[np.linspace(0, len(lit) - 1, _POOLED).astype(int)])
        if pooled := _pooled([step_to(t) for t in some.tolist()]):
            outputs = list(_outputs(map(step_to, range(1, len(field))), *pooled))
            total, variance = np.array([outputs[0], *outputs]).T
            # Under a cloud the field is only filled in. No step ends at the first frame.
            peak_sd, top = (
                states[name][:, peak[0], peak[1]].values for name in ("field_sd", "field")
            )
            blind = np.minimum(
                np.maximum(peak_sd, np.append(np.inf, peak_sd[:-1])) / abs(top).max(), 1
            )
            variance += (blind * total[lit].mean()) ** 2
            centre = np.clip(peak + pooled[0][_SHIFT], 0, np.array(field.shape[1:]) - 1)
            found.append(PointSource(centre, total, variance))
    return found


def _peaks(field: xr.DataArray) -> tuple[Sequence[Indices], Map]:
    """Sharp ones that keep their cell for three frames, and their heights over (frames, peaks)."""

    def detail(t: int) -> Map:
        frame = np.nan_to_num(field[t].values - np.nanmedian(field[t].values))
        above = frame - ndimage.gaussian_filter(frame, 1.5)
        scatter.append(np.median(np.abs(above)))
        return np.asarray(above * (above > TUNING.sharp * frame))

    scatter: list[float] = []
    best, last = np.zeros(field.shape[1:]), [detail(0), detail(1)]
    for t in range(2, len(field)):
        last = [*last[-2:], detail(t)]
        best = np.maximum(best, np.min(last, axis=0))
    least = max(TUNING.stands_out * float(np.median(scatter)), TUNING.faintest * best.max())
    summits = np.argwhere((best == ndimage.maximum_filter(best, 5)) & (best > least))
    peaks = sorted(summits, key=lambda at: -best[tuple(at)])[:_MOST]
    heights = np.array([field[:, i, j].values - np.nanmin(field[:, i, j].values) for i, j in peaks])
    return list(peaks), heights.T


class _Step:
    """Frame `t` and the one before, around the first of `places`.

    The unknowns are v, D, λ, the shift, the squared width, each q, each g, and c.
    """

    def __init__(
        self, states: xr.Dataset, places: list[Indices], wind: Wind, dts: FloatArray, t: int
    ) -> None:
        field, centre, self.dt = states["field"], places[0], float(dts[t - 1])
        axes = [at + np.arange(_SIDE) - _SIDE // 2 for at in centre]
        rows, columns = (np.clip(a, 0, n - 1) for a, n in zip(axes, field.shape[1:], strict=True))
        pair = field[t - 1 : t + 1].values[:, rows[:, None], columns]
        inside = np.outer(rows == axes[0], columns == axes[1]) & np.isfinite(pair[1])
        # Past an edge the field fades, or a source beside it would seem to be fed from outside.
        beyond = np.hypot(*np.ix_(rows - axes[0], columns - axes[1]))
        pair = np.nan_to_num(pair - np.nanmedian(field[t].values)) * np.exp(-beyond / TUNING.blur)
        self.unit = float(np.abs(pair).max()) + 1e-300
        soft = np.exp(-_SQUARE * TUNING.blur**2 / 2)
        self._before, after = scipy.fft.rfft2(pair / self.unit) * soft
        offsets = np.array(places) - centre + _SIDE // 2
        self._points = soft * np.exp(-1j * np.tensordot(offsets, _OMEGA, 1))
        self._used = inside & (np.hypot(*(np.indices(inside.shape) - _SIDE // 2)) <= REACH)
        self._after = scipy.fft.irfft2(after)[self._used]
        self._weight = (np.abs(self._after) + 0.05 * np.abs(self._after).max() + 1e-9) ** -0.5

        x, y, sd = (states[f"velocity_{n}"][t].values for n in ("x", "y", "x_sd"))
        flow = np.nan_to_num(wind.in_cells(x, y)[:, centre[0], centre[1]])
        self.flow, self.given = np.clip(flow, -REACH, REACH), not np.nanmax(sd)

    def best(self, starts: list[FloatArray], free: list[int]) -> tuple[FloatArray, FloatArray]:
        """The unknowns and their variances, from the best of these guesses of those before q."""
        if self.given:
            starts, free = [np.append(self.flow, starts[0][2:])], [i for i in free if i >= _D]
        tried = sorted(map(self._completed, starts), key=lambda each: each[0])[:_REFINED]
        found = min((self._fitted(each, free) for _, each in tried), key=lambda each: each[0])
        return found[1], found[2]

    def _completed(self, start: FloatArray) -> tuple[float, FloatArray]:
        """The misfit and all unknowns, with those that enter linearly by least squares."""
        values = np.append(start, np.zeros(2 * len(self._points) + 1))
        misfit, slopes = self._model(values)
        values[_Q:] = np.linalg.lstsq(slopes[_Q:].T, -misfit)[0]
        return float(np.square(misfit + values[_Q:] @ slopes[_Q:]).sum()), values

    def _fitted(self, values: FloatArray, free: list[int]) -> tuple[float, FloatArray, FloatArray]:
        free = [*free, *range(_Q, len(values))]
        low, high = np.full((2, len(values)), np.inf) * [[-1], [1]]
        low[:_Q], high[:_Q] = _LOW, _HIGH

        @lru_cache(1)  # the slopes are asked for where the misfit just was
        def at(*own: float) -> tuple[FloatArray, FloatArray]:
            values[free] = own
            return self._model(values)

        result = scipy.optimize.least_squares(
            lambda own: at(*own)[0],
            values[free],
            lambda own: at(*own)[1][free].T,
            (low[free], high[free]),
            x_scale="jac",
            ftol=1e-3,
            max_nfev=20,
        )
        values[free], variances, gram = result.x, np.zeros(len(values)), result.jac.T @ result.jac
        inverse = np.linalg.inv(gram + np.diag(1e-9 * np.diag(gram) + 1e-12))
        variances[free] = np.diag(inverse) * TUNING.patch * np.mean(result.fun**2)
        return result.cost, values, variances

    def _model(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The weighted misfit, and its slope by each unknown."""
        z, count = np.tensordot(values[:4], _SLOPES, 1) + 1e-6, len(self._points)
        kept = np.exp(-z * self.dt)
        sources = self._points.copy()
        sources[0] *= np.exp(-1j * np.tensordot(values[_SHIFT], _OMEGA, 1))
        sources[0] *= np.exp(-values[_WIDTH] * _SQUARE / 2)
        fed = np.tensordot(values[_Q : _Q + count], sources, 1)
        ground = np.tensordot(values[_Q + count : -1], self._points, 1)
        by_z = self.dt * kept * (fed / z + ground - self._before) - fed * (1 - kept) / z**2
        plumes = sources * (1 - kept) / z
        by_shape = np.array([*(-1j * _OMEGA), -_SQUARE / 2]) * values[_Q] * plumes[0]
        columns = (by_z * _SLOPES, by_shape, plumes, self._points * (1 - kept))
        spectra = np.concatenate([*columns, [kept * self._before]], dtype="c8")
        *slopes, carried = scipy.fft.irfft2(spectra)[:, self._used].astype(float)
        table = np.array([*slopes, np.ones_like(carried)])
        misfit = carried + values[_Q:] @ table[_Q:] - self._after
        return misfit * self._weight, table * self._weight


def _starts(step: _Step, usual: FloatArray) -> list[FloatArray]:
    """The filter's flow, and a wind from each quarter."""
    quarters = 2 * 2 * TUNING.blur * np.array(list(product((-1, 1), repeat=2))) / 2**0.5
    return [np.append(flow, usual[_D:]) for flow in (step.flow, *quarters)]


def _pooled(steps: list[_Step]) -> tuple[FloatArray, float] | None:
    """The usual unknowns before q, and the relative variance of D; None unless a plume shows that
    the map cannot resolve."""
    guess = np.array([0, 0, 1.0, 0.01, 0, 0, 0.1])
    fits = [each.best(_starts(each, guess), [*range(_Q)]) for each in steps]
    values, variances = (np.array(each) for each in zip(*fits, strict=True))
    clear = values[values[:, _Q] > TUNING.clear * np.sqrt(variances[:, _Q]), :_Q]
    if len(clear) < max(2, len(steps) / 4):
        return None
    # By medians, since a step in which the source starts or stops can be fitted quite otherwise.
    usual, speed = np.median(clear, axis=0), np.median(np.hypot(*clear[:, _V].T))
    # A plume that stays within the blur cannot be told from the ground.
    if speed < (TUNING.blur if usual[_WIDTH] < TUNING.blur**2 else 2 * TUNING.blur):
        return None
    variance = np.pi / 2 * np.mean(np.abs(clear[:, _D] - usual[_D])) ** 2 / len(clear)
    return usual, 0.0 if steps[0].given else float(variance / (usual[_D] ** 2 + variance + 1e-30))


def _outputs(
    steps: Iterator[_Step], usual: FloatArray, scale_variance: float
) -> Iterator[tuple[float, float]]:
    """q and its variance."""
    for step in steps:
        values, variances = step.best(_starts(step, usual), [0, 1])
        variance = variances[_Q] + (scale_variance + TUNING.uneven_wind**2) * values[_Q] ** 2
        yield step.unit * values[_Q], step.unit**2 * variance
