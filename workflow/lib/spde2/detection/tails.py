"""Checking the threshold against the scores of reference frames that were held out.

Noise that is not normal is so all over a scene, while a fire or a cloud is somewhere in it. So the
scene is split into parts, and it is mainly the calmer ones that say how heavy the tails are.
"""

import numpy as np

from spde2.data.grid import FloatArray
from spde2.detection import blobs, pulses
from spde2.detection.scan import Indices, Matches, Scan
from spde2.detection.threshold import TAIL_EDGES, least_factor, tail_factor
from spde2.detection.tuning import TUNING

_SPLITS = {0: 1, 1: 9, 2: 3, 3: 2}  # along each axis, by the number of axes
_MOST_PARTS = 9
_CALMER_SHARE = 2 / 3
_HIGH = 3.0  # the parts are ranked by their share of scores over this


class Tails:
    """Histograms of held-out scores, as (size, pulse, part of the scene)."""

    def __init__(self, scans: list[Scan]) -> None:
        self._scans = scans
        each = (len(scans), len(scans[0].time_scales), _MOST_PARTS)
        self.counts = np.zeros((*each, len(TAIL_EDGES)), np.float32)
        self.totals = np.zeros(each)

    def add(self, found: list[Matches]) -> None:
        """Take in each size's scores over TAIL_FLOOR in one frame."""
        for scan, matches, counts, totals in zip(
            self._scans, found, self.counts, self.totals, strict=True
        ):
            part = _parts(scan.shape)
            bins = np.searchsorted(TAIL_EDGES, np.abs(matches.score), side="right") - 1
            cells = (matches.pulse * _MOST_PARTS + part[matches.centre]) * len(TAIL_EDGES) + bins
            counts += np.bincount(cells[bins >= 0], minlength=counts.size).reshape(counts.shape)
            scored = scan.templates.inverse_sd[:, :1] > 0
            totals += scored * np.bincount(part[scan.seen], minlength=_MOST_PARTS)

    def factors(self, level: float) -> FloatArray:
        """What to divide the scores of each (size, pulse) by, for a threshold `level`."""
        time_scales = self._scans[0].time_scales
        in_space = blobs.centres_per_degree(len(self._scans[0].shape))
        factors = np.ones(self.totals.shape[:2])
        for size, pulse in np.ndindex(factors.shape):
            seen = self.totals[size, pulse] > 0
            counts, totals = self.counts[size, pulse, seen], self.totals[size, pulse, seen]
            order = np.argsort(counts[:, TAIL_EDGES > _HIGH].sum(axis=1) / totals, kind="stable")
            calm = order[: round(_CALMER_SHARE * len(order))]
            per_degree = in_space * pulses.frames_per_degree(time_scales[pulse])
            of_calm, of_all = (
                tail_factor(counts[parts].sum(axis=0), totals[parts].sum(), per_degree, level)
                for parts in (calm, order)
            )
            most = 1 + TUNING.busy_tails * time_scales[pulse].bit_length()
            factors[size, pulse] = max(of_calm, min(of_all, most))
        # A wide template has too few places to show how heavy its tail is.
        return np.maximum(np.maximum.accumulate(factors), [least_factor(s) for s in time_scales])


def _parts(shape: tuple[int, ...]) -> Indices:
    """The part of the scene that each centre lies in, flattened."""
    splits = _SPLITS[sum(length > 2 for length in shape)]
    part = np.zeros((), np.intp)
    for length in shape:
        count = splits if length > 2 else 1
        part = np.add.outer(part * count, np.arange(length) * count // length)
    return part.ravel()
