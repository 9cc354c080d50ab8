"""The tuned constants of the pixel filter. `benchmarks.sensitivity` scores each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The update and the smoother
    tolerance: float = 0.05  # of the solver: what is left of an innovation, both whitened
    missed_updates: int = 6  # whose absence gives a gap's extra error its spectrum
    informed_within: float = 1.6  # a wave of wavenumber ω is informed by pixels within this over ω
    smoother_ridge: float = 0.02  # of the variance, lest undoing a diffusion blow up rounding

    # Edges and gaps
    sponge: float = 10.0  # the padding's absorption, over the noise's share of the scene's spread
    usual_range: float = 4.0  # spreads of the scene, within which an unseen pixel is always free
    longest_catch_up: float = 8.0  # empty frames in which a wrong flow is undone afterwards

    # Learned noise
    outlier_level: float = 0.05  # the chance that normal noise has an outlier in a frame
    level_memory: float = 4.5  # frames over which a seen pixel's variance is learned
    cause_memory: float = 20.0  # frames over which noise is told from change
    prior_frames: float = 0.1  # the weight of a level's prior, in frames of data
    unshared_error: float = 0.3  # the share of the field's error that neighbours cannot reveal
    least_share: float = 0.05  # of the variance: a smaller share of noise cannot be told from none
    least_field: float = 0.2  # of the variance, for the field where noise rules
    least_level: float = 0.01  # of the model's variance, as in a dry place

    # Lasting growth
    run_memory: float = 2.8  # frames over which corrections are compared
    run_chance: float = 0.3  # the correlation that they may show by chance

    # Frames and values that cannot be right
    out_of_line: float = 5.0  # times the largest recent change, from which a frame is bad
    state_share: float = 0.1  # of a window: so much may dry up in a frame, or be stuck at a limit


TUNING = Tuning()
