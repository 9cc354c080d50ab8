"""The tuned constants of the flow. `benchmarks.sensitivity` scores each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The prior
    speed: float = 3.0  # cells a step: the standard deviation of a scene's mean flow
    shear: float = 0.03  # cells a step, per cell, between a window's flow and the next one's
    shear_of_speed: float = 0.015  # and this share of the speed besides
    guess_error: float = 0.2  # of a first guess's speed

    # What a pair of frames shows
    window: float = 40.0  # independent numbers over which a band's coherence is taken
    significance: float = 3.0  # standard deviations of a coherence that chance may show
    pliancy: float = 0.1  # of a pattern's variance, by which it may change though it matches
    settled: float = 0.2  # cells: a smaller change of a displacement is not worth a pass
    contradiction: float = 2.0  # standard deviations, from which old equations lose weight
    still_memory: float = 0.72  # pairs of frames, over which what is at rest is averaged


TUNING = Tuning()
