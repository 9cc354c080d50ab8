"""The tuned constants of sources. `benchmarks.sensitivity` scores each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # The fit and the filter
    standing: float = 0.15  # the correlation in place from which a pattern stands
    budget_ridge: float = 7.0  # two standard deviations of an instrument, if 12 cells err alike
    budget_slack: float = 0.05  # of the cells' mean misfit, that mixing may add
    strong: float = 3.0  # times the usual size of a source, from which it is a flare
    unseen_variance: float = 1.1  # times a seen pixel's variance, from which a pixel counts less

    # Listing them
    stands_out: float = 6.0  # times the map's own scatter
    faintest: float = 0.1  # of the highest peak
    clear: float = 2.0  # standard deviations of a total
    footprint_edge: float = 0.2  # of its peak, near which a footprint ends

    # Point sources
    sharp: float = 0.3  # of a peak's height, by which it tops its surroundings
    blur: float = 1.0  # cells: within that, a plume's shape is the source's own
    patch: float = 30.0  # cells that share one error
    uneven_wind: float = 0.1  # of the output: what an even wind may miss, however well it fits


TUNING = Tuning()
