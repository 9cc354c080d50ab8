"""The oracle: the paper's real form as dense matrices, and a textbook Kalman filter and smoother.

It shares no numerics with the library. The states are the coefficients of cosines and sines; the
exact step is Van Loan's matrix exponential. Of a fit it takes the parameters and, since the paper
gives none, whether the first state is the stationary one, or else its spectrum.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import xarray as xr

import spde2

SECOND_ORDER = {
    "damping": 0.6,
    "decay": 0.2,
    "diffusion": [[0.9, 0.2, 0.1], [0.2, 0.6, -0.1], [0.1, -0.1, 0.5]],
    "advection": [0.15, -0.2, 0.1],
    "forcing_variance": 1.3,
    "forcing_shape": [[0.8, -0.1, 0.0], [-0.1, 1.1, 0.2], [0.0, 0.2, 0.7]],
    "obs_variance": 0.2,
    "mean": 3.0,
}


def noise_cube(shape, seed=0, spacing=(1.0, 1.0, 1.0), step=1.0):
    dims = ("time", *"zyx"[4 - len(shape) :])
    coords = {d: h * np.arange(n) for d, n, h in zip(dims, shape, (step, *spacing), strict=False)}
    return xr.DataArray(3 + np.random.default_rng(seed).standard_normal(shape), coords, dims)


def given(cube, model="second_order", params=None, **options):
    """A fit with every parameter fixed, by default to `SECOND_ORDER` cut to the cube's axes."""
    ndim = cube.ndim - 1
    fixed = {k: np.array(v)[(slice(ndim),) * np.ndim(v)] for k, v in SECOND_ORDER.items()}
    if model != "second_order":
        del fixed["damping"]
    if model == "conventional":
        fixed |= {"growth_variance": 0.3, "growth_shape": 1.5}
    if options.get("sources"):
        fixed |= {"source_variance": 0.7, "source_shape": 1.2, "source_time": 9.0}
    options = {"periodic": True, "noise": "uniform"} | options
    return spde2.fit(cube, model, fixed=fixed | (params or {}), **options)


def wavenumbers(shape):
    """One of each pair ±k, and whether it is its own opposite (the paper's Ω₁) or not (Ω₂)."""
    found = set()
    for k in itertools.product(*(range(-((n - 1) // 2), n // 2 + 1) for n in shape)):
        opposite = tuple(c if 2 * c == n else -c for c, n in zip(k, shape, strict=True))
        if opposite not in found:
            found.add(k)
            yield np.array(k), k == opposite


def van_loan(drift, diffusion, dt):
    n = len(drift)
    both = scipy.linalg.expm(np.block([[-drift, diffusion], [0 * drift, drift.T]]) * dt)
    return both[n:, n:].T, both[n:, n:].T @ both[:n, n:]


def root(cov):
    """The symmetric square root, V √Λ Vᵀ, which the covariance alone decides.

    V √Λ is a root too, but a cosine and its sine share an eigenvalue, so rounding picks their
    eigenvectors, and a seed would draw another movie on another processor.
    """
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T


class Mode:
    """One wavenumber. Its state is (α of cosine and sine, then their β), or (α, β) in Ω₁.

    A source comes after those.
    """

    def __init__(self, fit, k, alone, shape, spacing):
        self.p, self.options, self.model = fit.params, fit.info["options"], fit.model
        self.omega = 2 * np.pi * k / (np.array(shape) * spacing)
        self.volume = abs(np.prod(spacing))
        # At the highest wavenumber +π and −π are the same wave, so odd terms cancel.
        self.odd = np.where(2 * k == np.array(shape), 0, self.omega)
        self.one = np.eye(1 if alone else 2)
        self.a = self.p["decay"] + self.half_form(self.p["diffusion"])
        self.b = self.odd @ self.p["advection"]
        turn = np.zeros((1, 1)) if alone else np.array([[0, 1], [-1, 0]])
        self.operator = self.a * self.one + self.b * turn
        self.kept = self.options["modes"] is None or np.abs(k).max() <= self.options["modes"]
        radius = np.linalg.norm(self.omega * spacing)
        self.first = self.kept * fit.fitted.scales.field**2 * fit.fitted.climate.at(radius)
        self.stationary = fit.fitted.climate.stationary
        self.usual_step = fit.fitted.scales.step

    def half_form(self, matrix):
        products = np.outer(self.odd, self.odd) + np.diag(self.omega**2 - self.odd**2)
        return np.sum(products * matrix) / 2

    def spectrum(self, name):
        form, power = self.half_form(self.p[f"{name}_shape"]), len(self.omega) / 2
        level = self.p[f"{name}_variance"] / self.volume
        if name in ("coloured", "source") or self.options["spectrum"] == "gaussian":
            return level * np.exp(-form)
        power += self.p["smoothness"]
        return level * (1 + form / power) ** -power

    def prior(self):
        if not self.options.get("sources"):
            return self.own_prior()
        source = self.kept * self.spectrum("source") * self.one
        return scipy.linalg.block_diag(self.own_prior(), source)

    def step(self, dt):
        """The source takes a random step, and then feeds α as a constant."""
        g, q = self.own_step(dt)
        if not self.options.get("sources"):
            return g, q
        one, size = self.one, len(self.one)
        drift = self.drift() if self.model == "second_order" else -self.operator
        inlet = np.eye(len(drift), size)
        both = np.block([[drift, inlet], [0 * inlet.T, 0 * one]]) * dt
        fed = (both if self.options["scheme"] == "euler" else scipy.linalg.expm(both))[
            :-size, -size:
        ]
        if self.model == "first_order":
            fed = np.vstack([one, -self.operator]) @ fed
        whole = np.block([[g, fed], [0 * fed.T, one]])
        change = self.kept * self.spectrum("source") * dt / self.p["source_time"]
        walk = change * whole[:, -size:] @ whole[:, -size:].T
        return whole, scipy.linalg.block_diag(q, 0 * one) + walk

    def gamma(self):
        return self.p["damping"] + self.p.get("viscosity", 0) * self.omega @ self.omega

    def drift(self):
        return np.block([[0 * self.one, self.one], [-self.operator, -self.gamma() * self.one]])

    def own_prior(self):
        if self.stationary:
            drift = self.drift() if self.model == "second_order" else -self.operator
            inlet = np.eye(len(drift))[:, -len(self.one) :]
            forcing = self.kept * self.spectrum("forcing") * inlet @ inlet.T
            own = scipy.linalg.solve_continuous_lyapunov(drift, -forcing)
            tie = np.vstack([self.one, -self.operator])
            return own if self.model == "second_order" else tie @ own @ tie.T
        if self.model == "first_order":
            tie = np.vstack([self.one, -self.operator])
            return self.first * tie @ tie.T
        size = (self.a**2 + self.b**2) * self.usual_step**2
        growth = (size / (1 + size) + 0.01) / self.usual_step**2
        ratio = self.a if self.model == "second_order" else growth
        return self.first * np.kron(np.diag([1, ratio]), self.one)

    def own_step(self, dt):
        one, euler = self.one, self.options["scheme"] == "euler"
        kappa = self.kept * self.spectrum("forcing")
        if self.model == "second_order":
            gamma, drift = self.gamma(), self.drift()
            if not euler:
                return van_loan(drift, kappa * np.kron(np.diag([0, 1]), one), dt)
            roots = np.sqrt([dt**3 / 3, dt - gamma * dt**2 + gamma**2 * dt**3 / 3])
            return np.eye(len(drift)) + drift * dt, kappa * np.kron(np.outer(roots, roots), one)
        g, q = van_loan(-self.operator, kappa * one, dt)
        if euler:
            g, q = one - self.operator * dt, kappa * dt * one
        if self.model == "first_order":
            tie = np.vstack([one, -self.operator])
            return tie @ np.hstack([g, 0 * one]), tie @ q @ tie.T
        fading = -self.p.get("growth_decay", 0) * one
        h, s = van_loan(fading, self.kept * self.spectrum("growth") * one, dt)
        return np.block([[g, dt * one], [0 * one, h]]), scipy.linalg.block_diag(q, s)


@dataclass
class Result:
    loglik: float
    filtered: dict
    smoothed: dict


class Dense:
    def __init__(self, fit, cube):
        self.shape, self.mean = cube.shape[1:], fit.params["mean"]
        spacing = np.array([float(cube[d][1] - cube[d][0]) for d in cube.dims[1:]])
        cells = np.indices(self.shape).reshape(len(self.shape), -1).T / self.shape
        self.modes, field, rate, source = [], [], [], []
        self.sources = fit.info["options"].get("sources", False)
        self.noise = fit.params["obs_variance"] * np.eye(len(cells))
        for k, alone in wavenumbers(self.shape):
            self.modes.append(Mode(fit, k, alone, self.shape, spacing))
            phase = 2 * np.pi * cells @ k
            waves = np.array([np.cos(phase)] if alone else [np.cos(phase), np.sin(phase)]).T
            waves /= np.linalg.norm(waves, axis=0)
            for rows, states in ((field, [1, 0, 0]), (rate, [0, 1, 1]), (source, [0, 0, 1])):
                rows.append(np.kron(states[: 2 + self.sources], waves))
            if "coloured_variance" in fit.params:
                self.noise += self.modes[-1].spectrum("coloured") * waves @ waves.T
        self.field, self.rate, self.source = map(np.hstack, (field, rate, source))
        self.prior = scipy.linalg.block_diag(*(mode.prior() for mode in self.modes))
        self._steps = {}

    def step(self, dt):
        dt = round(dt, 12)
        if dt not in self._steps:
            blocks = zip(*(mode.step(dt) for mode in self.modes), strict=True)
            self._steps[dt] = [scipy.linalg.block_diag(*block) for block in blocks]
        return self._steps[dt]

    def simulate(self, like, seed, burn_in=0):
        rng, dt = np.random.default_rng(seed), float(like.time[1] - like.time[0])

        (g, q), states = self.step(dt), [root(self.prior) @ rng.standard_normal(len(self.prior))]
        forcing = root(q)
        for _ in range(burn_in + len(like) - 1):
            states.append(g @ states[-1] + forcing @ rng.standard_normal(len(g)))
        kept = np.array(states[burn_in:])
        field = kept @ self.field.T + self.mean
        observed = field + rng.standard_normal(field.shape) @ root(self.noise).T
        arrays = {"observed": observed, "field": field, "rate": kept @ self.rate.T}
        return xr.Dataset({k: like.copy(data=v.reshape(like.shape)) for k, v in arrays.items()})

    def run(self, cube, relative=None, smooth=True):
        frames, dts = cube.values.reshape(len(cube), -1) - self.mean, np.diff(cube.time.values)
        noise = self.noise if relative is None else self.noise * np.ravel(relative) ** 2
        m, p, loglik, ahead, after = np.zeros(len(self.prior)), self.prior, 0.0, [], []
        for t, frame in enumerate(frames):
            if t:
                g, q = self.step(dts[t - 1])
                m, p = g @ m, g @ p @ g.T + q
            ahead.append((m, p))
            seen = np.isfinite(frame)
            if seen.any():
                h = self.field[seen]
                v, s = frame[seen] - h @ m, h @ p @ h.T + noise[np.ix_(seen, seen)]
                gain = np.linalg.solve(s, h @ p).T
                loglik -= (v @ np.linalg.solve(s, v) + np.linalg.slogdet(2 * np.pi * s)[1]) / 2
                m, p = m + gain @ v, p - gain @ s @ gain.T
                p = (p + p.T) / 2
            after.append((m, p))
        back = list(after)
        for t in reversed(range(len(frames) - 1 if smooth else 0)):
            inverse = np.linalg.pinv(ahead[t + 1][1], rcond=1e-13, hermitian=True)
            j = after[t][1] @ self.step(dts[t])[0].T @ inverse
            dm, dp = (b - a for b, a in zip(back[t + 1], ahead[t + 1], strict=True))
            back[t] = after[t][0] + j @ dm, after[t][1] + j @ dp @ j.T
        filtered = self._on_pixels(after)
        innovation = frames - np.array([self.field @ m for m, _ in ahead])
        filtered["innovation"] = innovation.reshape(cube.shape)
        return Result(loglik, filtered, self._on_pixels(back) if smooth else {})

    def _on_pixels(self, states):
        out = {}
        for name in ("field", "rate", "source")[: 2 + self.sources]:
            h = getattr(self, name)
            out[name] = np.array([h @ m for m, _ in states]) + (name == "field") * self.mean
            out[f"{name}_sd"] = np.sqrt([np.sum(h @ p * h, axis=1) for _, p in states])
        return {name: values.reshape(-1, *self.shape) for name, values in out.items()}
