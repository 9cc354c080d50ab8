"""The tuned constants of the fit by likelihood. `benchmarks.sensitivity` scores each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The search for a start
    scout_modes: int = 384  # of the cheap likelihood on which starting values are compared
    scout_iterations: int = 24  # that hopeful starts get; every start gets a third
    pull: float = 1.0  # the precision that holds each entry of θ to its start meanwhile

    # The patches that are hidden to measure the errors in gaps
    patch_cover: float = 0.25  # of the frames
    patch_size: float = 0.05  # of the window's side: the width of the Gaussian that shapes them
    patch_life: float = 1.0  # frames: its width in time


TUNING = Tuning()
