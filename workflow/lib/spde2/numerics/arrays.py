"""What each kind of array holds. Large scenes are in single precision, so most leave it open."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

# Values on pixels, real or complex as the cube is.
Field = NDArray[np.inexact]
# Real values on pixels, such as variances and weights.
Map = NDArray[np.floating]
# A real value for each pixel, or one for all of them.
Level = Map | float
# For a function that gives back the kind of array that it is given.
SameKind = TypeVar("SameKind", bound=Field)
Mask = NDArray[np.bool_]
Indices = NDArray[np.integer]
# (2, n₀, n₁): cells per step along each axis.
Velocity = NDArray[np.floating]

# (..., M): a field's Fourier coefficients.
Spectrum = NDArray[np.complexfloating]
# (M,): a real number for each mode, such as its variance.
Power = NDArray[np.floating]
# (2, 2, M): a matrix for each mode.
Matrices = NDArray[np.complexfloating]

Wrap = bool | tuple[bool, ...]  # whether a window's ends are neighbours: on all axes, or on each
