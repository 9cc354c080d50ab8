"""The one exception and the warnings that users are meant to see."""


class Spde2Error(ValueError):
    """Bad input or an impossible request. The message is one line: the cause, then the cure."""


class OperatorError(Spde2Error):
    """An operator is ill defined, unfit for a grid, or not that of a stored fit."""


class BadFrameWarning(UserWarning):
    """Names the frames that were treated as missing."""


class PinnedValueWarning(UserWarning):
    """Counts the values at a limit of the valid range that were treated as missing."""


class SolverWarning(UserWarning):
    """An exact answer was cut short."""


class UnitsWarning(UserWarning):
    """A cube is not in the units that its fit was made in."""


class WeighingWarning(UserWarning):
    """The sources that were detected have no totals."""


class OperatorWarning(UserWarning):
    """An operator's fitted values, or their units, are in doubt."""


class WaveSpeedWarning(UserWarning):
    """A fit's `wave_speed` is not to be taken as a measurement."""
