"""The tuned constants of the transport model. `benchmarks.sensitivity` scores each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # Parameters that a fit assumes, in cells and steps
    flow_length: float = 4.0  # the smallest window that has a flow of its own
    flow_memory: float = 4.0  # in which old evidence of the flow fades by 1/e
    damping: float = 0.1  # of the growth
    viscosity: float = 0.3  # by which fine growth fades faster
    smoothness: float = 0.5  # of the Matérn spectra
    growth_shape: float = 12.0  # the squared width of the growth's forcing
    growth_forcing: float = 0.2  # its variance over the jitter, so that it can mark a later source


TUNING = Tuning()
