"""The operators that are known by name. Each is written as a user would write it."""

import numpy as np

from spde2.data.grid import FloatArray
from spde2.models.operators.definition import Operator

_DECAY = {"time": -2, "meaning": "η: the pull back to the mean"}


def _beam(omega: FloatArray, stiffness: float) -> FloatArray:
    """Euler and Bernoulli's beam, or Kirchhoff's plate:  A = κ∇⁴."""
    return stiffness * (omega**2).sum(axis=0) ** 2


def _telegraph(omega: FloatArray, speed: float, decay: float) -> FloatArray:
    """LCẍ + (RC + LG)ẋ + RGx = ∇²x,  so that  c² = 1/LC,  γ = R/L + G/C  and  η = RG/LC."""
    return decay + speed**2 * (omega**2).sum(axis=0)


def _fractional(omega: FloatArray, coefficient: float, power: float, decay: float) -> FloatArray:
    """A = η + κ(−∇²)^(p/2)"""
    return decay + coefficient * (omega**2).sum(axis=0) ** (power / 2)


def _lc(speed: float) -> float:
    return speed**-2


def _rc_plus_lg(damping: float, speed: float) -> float:
    return damping / speed**2


def _rg(decay: float, speed: float) -> float:
    return decay / speed**2


def _attenuation(damping: float, speed: float) -> float:
    return damping / (2 * speed)


def _faster_loss(damping: float, decay: float) -> float:
    """R/L and G/C are the roots of  r² − γr + η.  No circuit has η > γ²/4, which gives NaN."""
    return damping / 2 + np.sqrt(damping**2 / 4 - decay)


def _slower_loss(damping: float, decay: float) -> float:
    return decay / _faster_loss(damping, decay)


BEAM = Operator(
    "beam",
    {"stiffness": {"length": 4, "time": -2, "meaning": "κ: bending stiffness over mass"}},
    _beam,
)
TELEGRAPH = Operator(
    "telegraph",
    {"speed": {"length": 1, "time": -1, "meaning": "c: the speed of short waves"}, "decay": _DECAY},
    _telegraph,
    {
        "lc": {"value": _lc, "length": -2, "time": 2, "meaning": "LC: inductance × capacitance"},
        "rc_plus_lg": {"value": _rc_plus_lg, "length": -2, "time": 1, "meaning": "RC + LG"},
        "rg": {"value": _rg, "length": -2, "meaning": "RG: resistance × conductance"},
        "faster_loss": {"value": _faster_loss, "time": -1, "meaning": "the larger of R/L and G/C"},
        "slower_loss": {"value": _slower_loss, "time": -1, "meaning": "the smaller of them"},
        "attenuation": {
            "value": _attenuation,
            "length": -1,
            "meaning": "γ/2c: how fast a short wave fades along the line",
        },
    },
)
FRACTIONAL = Operator(
    "fractional",
    {
        "coefficient": {"length": "power", "time": -2, "meaning": "κ, of η + κ|ω|ᵖ"},
        "power": {"start": [1, 2, 3], "meaning": "p: 1 for deep water, 2 for sound, 4 for a beam"},
        "decay": _DECAY,
    },
    _fractional,
)
BUILT_IN = {each.name: each for each in (BEAM, TELEGRAPH, FRACTIONAL)}


def is_built_in(operator: Operator) -> bool:
    """A user's operator may have the name of one of these, but not its function too."""
    return operator.name in BUILT_IN and operator.symbol is BUILT_IN[operator.name].symbol
