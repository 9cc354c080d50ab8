"""The tuned constants of the default detector. `benchmarks.sensitivity` scores each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    # A pixel's past
    mean_memory: float = 500.0  # frames
    noise_memory: float = 30.0  # frames
    most_shift: float = 4.0  # standard deviations: the most that one frame counts for in it
    wild: float = 5.0  # standard deviations, from which a lone pixel is speckle
    speckle_area: float = 300.0  # pixels, among which three wild ones make an area speckled
    speckle_clip: float = 2.0  # standard deviations that a pixel counts for there

    # The templates
    surround_width: int = 3  # of the surroundings that are taken off, over a blob's own
    surround_left: float = 0.1  # the share of their mean that is left on
    least_cover: float = 0.25  # of a template's weight that must be seen

    # The margins that keep the stated rate of false alarms
    evidence: float = 2.0  # standard deviations from which a place's variance is its own
    largest_margin: float = 4.0  # on a variance, for its own sampling error
    edge_margin: float = 3.0  # on the variance of the outermost templates
    ring_cap: float = 9.0  # on a squared score nearby, lest a source hide its neighbour
    scene_cap: float = 16.0  # on the whole scene's variance, so that a source may fill it
    learned_cap: float = 12.0  # standard deviations that a score counts for in the usual variance
    tail_events: float = 4.0  # exceedances that the highest trusted quantile rests on
    busy_tails: float = 0.1  # the most that busy parts add for each doubling of a pulse
    slow_margin: float = 0.02  # what each doubling of a pulse adds in any case

    # Joining peaks into events
    touching: float = 3.3  # times their joint size, within which two peaks are one
    echo: float = 2.0  # times what an event would show at a place, which is put down to it
    glare: float = 0.001  # of a source's height, which a filter may spread over the scene
    outshines: float = 4.0  # times all that an event has been, from which a peak is new
    comparable: float = 0.2  # of a peak's height: less is its wake, and no path to it
    faint: float = 0.4  # of the threshold: a peak that passes by less is faint
    disturbed: float = 2.0  # times the median place's standard deviation
    trail: int = 16  # frames for which a mark of an event lasts


TUNING = Tuning()
