"""Array tools that know of no model: the Fourier basis, per-mode algebra, kernels and solvers."""
