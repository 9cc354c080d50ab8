"""The rate's score on held-out frames: does carrying the field on at that rate beat keeping it?

Both start from the filter's field, and are compared with what was observed a lead later. Starting
from the observed frame would count its noise, which the rate shares, against the rate.
"""

from collections import deque

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from spde2.analysis.course import CHANCE
from spde2.filters.stream import Step
from spde2.numerics.arrays import Field

CLEAR = 2.0  # standard deviations
_MOST_PIXELS = 1 << 18  # of a frame; more are thinned


class RateScorer:
    """Takes each frame in turn, with the filter's step on it."""

    def __init__(self, leads: list[int], origins: range) -> None:
        self._leads, self._origins = leads, origins
        self._past: deque[tuple[float, Field, Field, Field, Field] | None] = deque(
            maxlen=max(leads)
        )
        self._sums: dict[int, list[list[float]]] = {lead: [] for lead in leads}

    def add(self, index: int, observed: Field, time: float, step: Step) -> None:
        def thinned(values: Field) -> Field:
            return values.real.ravel()[:: -(-values.size // _MOST_PIXELS)].astype(float)

        # A frame or a value that the filter left out has no innovation.
        now = thinned(np.where(np.isnan(step.innovation), np.nan, observed))
        for lead in self._leads:
            if lead <= len(self._past) and (origin := self._past[-lead]):
                then, before, field, rate, sd = origin
                both = ~np.isnan(now + before)
                kept, change = (now - field)[both], (now - before)[both]
                clear = (np.abs(rate) > CLEAR * sd)[both] & (change != 0)
                carried, right = kept - rate[both] * (time - then), rate[both] * change > 0
                sums = [kept.size, kept @ kept, carried @ carried, clear.sum(), right[clear].sum()]
                self._sums[lead].append(sums)
        states = (step.field, step.rate, step.rate_sd) if index in self._origins else None
        self._past.append(states and (time, now, *map(thinned, states)))  # type: ignore[arg-type]

    def table(self) -> pd.DataFrame:
        """A row for each lead. `helps` says that the gain, origin by origin, is beyond chance."""
        rows = []
        for lead, each in self._sums.items():
            sums = np.reshape([row for row in each if row[0]], (-1, 5))
            pixels, kept, carried, clear, right = sums.sum(axis=0)
            if not kept:
                continue
            gains = (sums[:, 1] - sums[:, 2]) / (sums[:, 1] + sums[:, 2] + 1e-300)
            # Origins that are less than a lead apart share their errors.
            count = max(len(gains) * min(self._origins.step / lead, 1), 2)
            least = stdtrit(count - 1, 1 - CHANCE) * gains.std() / np.sqrt(count - 1)
            rows.append(
                {
                    "lead": lead,
                    "origins": len(gains),
                    "pixels": int(pixels),
                    "rmse_ratio": np.sqrt(carried / kept),
                    "helps": bool(len(gains) > 1 and gains.mean() > least and carried < kept),
                    "clear": clear / pixels,
                    "right_sign": right / (clear or np.nan),
                }
            )
        return pd.DataFrame(rows)


def holds_for(scores: pd.DataFrame) -> int:
    """The longest lead, in frames, at which the rate helps and before which it does no harm."""
    sound = scores[(scores.rmse_ratio < 1).cummin()]
    return int(max(sound.lead[sound.helps], default=0))
