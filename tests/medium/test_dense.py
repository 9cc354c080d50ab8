"""The filter and the smoother in an uneven medium, against a dense textbook Kalman filter."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import xarray as xr

import spde2
from spde2.data.grid import Grid
from spde2.filters.medium.observer import Observer, Pattern
from spde2.filters.medium.propagator import Propagator
from spde2.models.fitted import Climate
from spde2.models.medium import FORMS, Maps, Medium
from spde2.models.spectral import START, Spectral

DAMPING, DECAY, SPEED, FORCING, WIDTH, NOISE = 0.08, 0.05, 0.7, 0.02, 2.0, 0.04
RADII, LOG_VARIANCES = [0.0, 1.0, 4.5], [1.0, -1.5, -11.0]  # of the first state


def ratio_on(shape):
    """m = c²/c̄², for speeds from 0.78 to 1.28 of c̄."""
    waves = [np.sin(2 * np.pi * i / n) for i, n in zip(np.indices(shape), shape, strict=True)]
    return np.exp(0.5 * np.mean(waves, axis=0))


def cube_of(values, times=None):
    dims = ("time", *"yx"[3 - values.ndim :])
    coords = {dim: np.arange(float(n)) for dim, n in zip(dims, values.shape, strict=True)}
    return xr.DataArray(values, coords | ({} if times is None else {"time": times}), dims)


def fit_with(cube, ratio, form, periodic=True, forcing=1.0):
    fixed = {"damping": DAMPING, "decay": DECAY, "diffusion": 2 * SPEED**2, "advection": 0}
    fixed |= {"forcing_variance": FORCING, "forcing_shape": WIDTH, "obs_variance": NOISE, "mean": 0}
    even = spde2.fit(cube, fixed=fixed, periodic=periodic, noise="uniform").fitted
    maps = Maps(ratio, forcing + 0 * ratio, form)
    uneven = replace(
        even,
        model=replace(even.model, options=replace(even.model.options, medium=True)),
        climate=Climate(RADII, (np.exp(LOG_VARIANCES) / even.scales.field**2).tolist()),
        medium=replace(Medium.over(cube), maps=maps, log_sd=0.01 + 0 * ratio),
    )
    return spde2.Fit(uneven)


class Dense:
    """ẍ + γẋ + ηx = ∇·(c²∇x) or c²∇²x, + √q ε, as matrices on a torus with odd sides."""

    def __init__(self, ratio, form, forcing=1.0):
        shape, size = ratio.shape, ratio.size
        omega = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij")
        square, axes = sum(each**2 for each in omega), range(1, ratio.ndim + 1)

        def matrix(symbol):
            spectra = np.fft.fftn(np.eye(size).reshape(size, *shape), axes=axes)
            return np.fft.ifftn(symbol * spectra, axes=axes).real.reshape(size, size).T

        squares, slopes = np.diag(SPEED**2 * ratio.ravel()), [matrix(1j * k) for k in omega]
        stiffness = sum(
            d.T @ squares @ d if form == "divergence" else squares @ d.T @ d for d in slopes
        )
        one, root = np.eye(size), np.sqrt(forcing + 0 * ratio).reshape(-1, 1)
        self.drift = np.block([[0 * one, one], [-stiffness - DECAY * one, -DAMPING * one]])
        pushes = root * matrix(FORCING * np.exp(-WIDTH * square / 2)) * root.T
        self.pushes = scipy.linalg.block_diag(0 * one, pushes)
        first = np.exp(np.interp(np.sqrt(square), RADII, LOG_VARIANCES))
        self.first = scipy.linalg.block_diag(
            matrix(first), matrix(first * (DECAY + SPEED**2 * square))
        )

    def step(self, dt):
        """G and Q, by Van Loan's method."""
        n = len(self.drift)
        whole = np.block([[-self.drift, self.pushes], [0 * self.drift, self.drift.T]])
        both = scipy.linalg.expm(dt * whole)
        return both[n:, n:].T, both[n:, n:].T @ both[:n, n:]

    def run(self, times, seen, seed=0):
        """Simulate, and give y, the truth, and the filter's and smoother's means and variances."""
        rng, steps = np.random.default_rng(seed), {dt: self.step(dt) for dt in set(np.diff(times))}
        steps = [(0 * self.first, self.first), *(steps[dt] for dt in np.diff(times))]
        x = mean = np.zeros(len(self.first))
        cov, size, truth, values, before, after = 0 * self.first, len(x) // 2, [], [], [], []
        for (g, q), mask in zip(steps, seen.reshape(len(seen), -1), strict=True):
            x = g @ x + np.linalg.cholesky(q + 1e-10 * np.eye(len(q))) @ rng.standard_normal(len(q))
            y = np.where(mask, x[:size] + NOISE**0.5 * rng.standard_normal(size), np.nan)
            before.append((mean := g @ mean, cov := g @ cov @ g.T + q))
            rows = np.flatnonzero(mask)
            total = cov[np.ix_(rows, rows)] + NOISE * np.eye(len(rows))
            gain = np.linalg.solve(total, cov[rows]).T
            after.append(
                (mean := mean + gain @ (y - mean[:size])[rows], cov := cov - gain @ cov[rows])
            )
            truth.append(x)
            values.append(y)
        smoothed = [after[-1]]
        for t in reversed(range(len(times) - 1)):
            back = np.linalg.solve(before[t + 1][1], steps[t + 1][0] @ after[t][1]).T
            more = [new - old for new, old in zip(smoothed[0], before[t + 1], strict=True)]
            smoothed.insert(
                0, (after[t][0] + back @ more[0], after[t][1] + back @ more[1] @ back.T)
            )

        def maps(rows):
            return np.reshape(rows, (len(times), 2, *seen.shape[1:])).swapaxes(0, 1)

        def moments(pairs):
            return maps([m for m, _ in pairs]), maps([np.diag(p) for _, p in pairs])

        return np.reshape(values, seen.shape), maps(truth), moments(after), moments(smoothed)


def states(dataset, suffix=""):
    return np.array([dataset["field" + suffix], dataset["rate" + suffix]])


def distance(found, exact):
    """From the exact mean, in its own standard deviations: the worse of the field and the rate."""
    mean, variance = exact
    return max(np.sqrt(np.mean((found - mean) ** 2 / variance, axis=tuple(range(1, mean.ndim)))))


@pytest.mark.parametrize(("shape", "form"), [((9, 11), "divergence"), ((31,), "laplacian")])
def test_every_verb_agrees_with_a_dense_filter_through_gaps_and_uneven_times(shape, form):
    ratio, times = ratio_on(shape), np.delete(np.arange(26.0), [6, 7, 15])
    seen = np.ones((len(times), *shape), bool)
    seen[8:12, ..., 2:6], seen[13], seen[-3:] = False, False, False
    values, _, filtered, smoothed = Dense(ratio, form, 1 / ratio).run(times, seen)
    cube = cube_of(values, times)
    fit = fit_with(cube, ratio, form, forcing=1 / ratio)
    found = fit.smooth(cube)
    # The solver stops within a tenth of a standard deviation, which adds 1% to the variance.
    assert distance(states(found), smoothed) < 0.1
    ahead = fit.forecast(cube[:-3], 3).field.values
    assert distance(ahead[None], [each[:1, -3:] for each in filtered]) < 0.1
    # The filter's gain is approximate. At 0.45 standard deviations its error is 10% too large.
    assert distance(states(fit.filter(cube)), filtered) < 0.45
    # The spreads are pooled from eight draws of a few thousand values.
    assert np.median(states(found, "_sd") / np.sqrt(smoothed[1])) == pytest.approx(1, abs=0.15)
    # Without the map the same test fails, so it can tell.
    assert distance(states(fit_with(cube, 1 + 0 * ratio, form).filter(cube)), filtered) > 0.45


def test_a_window_is_nearly_as_good_as_the_dense_filter_of_the_wider_field():
    ratio, times, window = ratio_on((75,)), np.arange(80.0), np.s_[..., 10:42]
    seen = np.zeros((len(times), 75), bool)
    seen[window] = True
    values, truth, *exact = Dense(ratio, FORMS[0]).run(times, seen)
    cube, truth = cube_of(values[window]), truth[window]
    fit = fit_with(cube, ratio[window], FORMS[0], periodic=False)
    for found, (mean, _) in zip((fit.filter(cube), fit.smooth(cube)), exact, strict=True):
        errors = [np.std(each - truth, axis=(1, 2)) for each in (states(found), mean[window])]
        # The dense filter knows the medium beyond the window too. A tenth is what edges cost the
        # even model's filter.
        assert max(errors[0] / errors[1]) < 1.1
        assert 0.8 < np.mean(abs(states(found) - truth) < 1.645 * states(found, "_sd")) < 0.97
    members = fit.draw(cube[:30], members=4)
    spread = members.rate.std("member", ddof=1) ** 2 / fit.smooth(cube[:30]).rate_sd ** 2
    assert float(spread.mean()) == pytest.approx(1, abs=0.3)  # of some hundred independent values


@pytest.mark.parametrize("form", FORMS)
def test_the_observer_s_adjoint_gives_the_gradients_by_the_values_and_by_the_map(form):
    rng, shape = np.random.default_rng(0), (8, 10)
    cube = cube_of(rng.standard_normal((6, *shape)))
    spectral = Spectral(fit_with(cube, ratio_on(shape), form, ("x",)).fitted, Grid.of(cube))
    torus = spectral.basis.shape
    values, slopes = rng.standard_normal((2, 6, *torus))
    pattern = Pattern(np.array([START, 1, 1, 2.5, 1, 1]), spectral.basis.embed(cube.values) != 0)
    ratio, nudge = ratio_on(torus), 1e-6 * rng.standard_normal(torus)

    def passed(ratio):
        maps = Maps(ratio, 30 * ratio_on(torus), form)
        observer = Observer(Propagator(spectral, maps, pace=3), pattern)
        observer.gains = gains or observer.gains  # which the gradient by m holds still
        return observer, observer.forward(values, tape=True)

    gains = None
    observer, trace = passed(ratio)
    gains, pulls = observer.gains, observer.backward(slopes, tape=trace.tape)
    assert len(gains) == 3
    assert np.sum(pulls.values * values) == pytest.approx(np.sum(slopes * trace.innovations))
    change = np.sum(slopes * (passed(ratio + nudge)[1].innovations - trace.innovations))
    assert np.sum(pulls.ratio * nudge) == pytest.approx(change, rel=1e-3)  # a one-sided difference
