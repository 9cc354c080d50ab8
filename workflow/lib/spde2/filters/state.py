"""The pixel filter's state, on the padded grid. The field is less its mean, over its scale.

A step makes new arrays and changes none, so states may share them.
"""

from dataclasses import dataclass

from spde2.forecasting.hindsight import Change
from spde2.motion.flow import Flow
from spde2.numerics.algebra import Covariance
from spde2.numerics.arrays import Field, Level, Map, Mask, Velocity
from spde2.sources.state import Source


@dataclass(frozen=True)
class Moments:
    """The means of α and β, and the model's own account of their error."""

    field: Field
    rate: Field
    covariance: Covariance  # P, of a pixel that is always seen
    variance: Map  # of α, in each pixel
    source: Source | None = None


@dataclass(frozen=True)
class Levels:
    """Factors on the model's variances."""

    noise: Level = 1.0
    field: Level = 1.0  # and its rate
    support: Level = 1.0  # how far data nearby support them, from 0 to 1


@dataclass(frozen=True)
class Residual:
    """The last frame with data, less its estimate."""

    value: Field
    known: Map  # 1 where that frame was seen, and was no outlier


@dataclass(frozen=True)
class ErrorSums:
    """Fading sums of each pixel's innovations v, from which its `Levels` follow."""

    square: Map  # of v² over the variance that the model gives it
    count: Map  # of 1
    filtered: Map  # of |v|, standardised
    unfiltered: Map  # of |d|, the error of carrying the last frame on, standardised alike


@dataclass(frozen=True)
class Run:
    """How far the field's corrections δ have kept their sign; see `growth`."""

    correction: Map  # the last δ
    agreeing: Map  # a fading sum of each δ times the one before
    total: Map  # and of δ²


@dataclass(frozen=True)
class PixelState:
    moments: Moments
    levels: Levels = Levels()
    lead: float = 0.0  # steps since a frame with data
    reach: float = 0.0  # the furthest from the mean that a seen pixel has been estimated
    residual: Residual | None = None
    errors: ErrorSums | None = None  # if the noise is learned
    velocity: Velocity | None = None  # if the field moves
    flow: Flow | None = None  # if that velocity is estimated
    run: Run | None = None  # if it moves
    change: Change | None = None  # over the window, if it moves and is smoothed


@dataclass(frozen=True)
class Innovation:
    """A frame against its prediction."""

    value: Field  # v = y − Hx̂, zero where unseen
    variance: Map
    seen: Mask


@dataclass(frozen=True)
class Step:
    """One frame's way through the filter."""

    prior: PixelState
    posterior: PixelState
    innovation: Innovation  # against what was predicted before the frame said anything of the flow
    loglik: float = 0.0
    noise: Level = 1.0  # R, as the update took it
