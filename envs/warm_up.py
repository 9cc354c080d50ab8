"""Compile the kernels once, at set-up, so that the first jobs do not each compile them."""

import numpy as np

import spde2

noise = np.random.default_rng(0).standard_normal((20, 12, 12))
exact = spde2.fit(noise, periodic=True, noise="uniform", max_iterations=1)
exact.smooth(noise)
exact.detect(noise, start=16)
spde2.fit(noise, periodic=False, max_iterations=1)
spde2.fit(noise, model="transport").sample(noise, steps=2, members=2)
spde2.fit(noise, periodic=True, noise="uniform", sources=True, max_iterations=1).smooth(noise)
spde2.fit(noise, periodic=False, sources=True, max_iterations=1)
spde2.fit(noise, model="transport", sources=True).forecast(noise, steps=2)
spde2.fit(noise, periodic=False, noise="uniform", max_iterations=1).smooth(noise)
spde2.fit(noise, model="wave").smooth(noise)
