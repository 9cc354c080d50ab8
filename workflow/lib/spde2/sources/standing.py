"""Whether a record has a pattern that stays put, past which its flow must be read."""

from collections.abc import Sequence

import numpy as np

from spde2.motion import warp
from spde2.numerics.arrays import Map, Wrap
from spde2.numerics.blur import blur
from spde2.sources.budget import Move
from spde2.sources.tuning import TUNING

_MOST_PAIRS, _LONGEST = 6, 24  # of frames, and the moves between the two


def stands(moves: Sequence[Move], wrap: Wrap) -> bool:
    """Whether detail is in its place half a record later, and not just because it moves slowly.

    It does the latter if carrying it along the `moves` removes half of what is then unlike.
    """
    lag, gram = min(len(moves) // 2, _LONGEST), np.zeros((3, 3))
    cells = warp.centres(moves[0].frame.shape, "f4")
    for first in np.unique(np.linspace(0, len(moves) - lag - 1, _MOST_PAIRS).astype(int)):
        origin = cells
        for move in reversed(moves[first + 1 : first + lag + 1]):
            steps = move.origin - cells
            origin = origin + np.array([warp.linear(each, origin, wrap) for each in steps])
        early, late = (_detail(moves[t].frame, wrap) for t in (first, first + lag))
        maps = np.array([late, early, warp.carried(early, origin, wrap)], float)
        known = maps[:, np.isfinite(maps).all(axis=0)]
        gram += known @ known.T
    _, in_place, carried = gram[0] / (np.sqrt(gram[0, 0] * np.diag(gram)) + 1e-30)
    return bool(in_place > TUNING.standing and 1 - carried > (1 - in_place) / 2)


def _detail(frame: Map, wrap: Wrap) -> Map:
    """The band of a few cells, which has little of the noise and little of the light."""
    seen = np.isfinite(frame)
    fine = [blur(each, wrap=wrap) for each in (np.where(seen, frame, 0), seen.astype(frame.dtype))]
    broad = [blur(each, 2, wrap=wrap) for each in fine]
    return np.where(seen, fine[0] / (fine[1] + 1e-9) - broad[0] / (broad[1] + 1e-9), np.nan)
