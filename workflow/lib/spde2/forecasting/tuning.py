"""The tuned constants of the law of a moving field. `benchmarks.sensitivity` scores each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The mean
    cell_life: float = 16.0  # steps: the prior's life of a feature one cell wide
    flow_memory: float = 4.5  # steps over which the flow and the standing growth are averaged
    skill_memory: float = 9.5  # origins over which the weights are learned
    prior_features: float = 100.0  # independent features that the prior weights are worth
    prior_error: float = 0.1  # the same for the errors, which holds back a tiny predictor
    calm: float = 0.3  # of the mean variability: the least that a place is given
    lasting: float = 6.0  # steps: the lead whose weights tell a trend from a jump

    # The errors
    outcomes: int = 8  # of the latest origins, that are kept for each lead
    classes: int = 12  # of forecast values, each with its own shape of error


TUNING = Tuning()
