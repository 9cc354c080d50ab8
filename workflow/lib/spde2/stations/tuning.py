"""The tuned constants of the stations' engine. `benchmarks.sensitivity` scores each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The lattice of the field's modes
    margin: float = 0.75  # around the window, over its length; it is doubled if that pays
    fewest_modes: int = 100  # with which a fit starts; they are doubled for as long as that pays
    worth: float = 0.004  # the log-likelihood for each value that a doubling must gain

    # The fit
    bands: int = 16  # of even width that would span all frequencies
    pad: float = 0.1  # the share of a record's length that joins its end to its start
    unseen: float = 3.0  # the most variance of all that changes, over that seen within stations
    pull: float = 0.1  # the precision that holds each entry of θ to its start


TUNING = Tuning()
