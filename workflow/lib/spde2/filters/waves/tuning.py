"""The tuned constants of the wave model. `benchmarks.sensitivity` scores each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The strength of the forcing at each place and time
    memory: float = 10.0  # frames of innovations that judge it
    radius: float = 1.5  # cells, likewise
    freedom: float = 8.0  # of Student's t, so that one loud frame does not rule out the quiet
    strength_ratio: float = 6.0  # between two strengths that are tried
    headroom: float = 4.0  # of the highest strength over the loudest part of the record

    # Sensors
    odd_gain: float = 0.4  # the log of a channel's size over its neighbours' that is a fault

    # The dispersion curve
    band: float = 0.12  # a band's half-width over its frequency
    ring_contrast: float = 4.0  # of a ring of wavenumbers over the median one, to count


TUNING = Tuning()
