"""The law's state: each frame settles the forecasts that were due, and issues new ones."""

from dataclasses import dataclass, field, replace

import numpy as np

from spde2.forecasting.origin import Origin
from spde2.forecasting.skill import Case, Record
from spde2.numerics import mirrored
from spde2.numerics.arrays import Indices, Map

LEADS = (1, 2, 3, 4, 6, 8, 12)  # steps
_SAMPLE = 2048  # cells at which each origin's forecasts are tried


@dataclass(frozen=True)
class Law:
    """All that has been learned. Its size is fixed, however many frames it has seen."""

    records: tuple[Record, ...] = field(default_factory=lambda: tuple(map(Record, LEADS)))
    pending: tuple[Case, ...] = ()
    origin: Origin | None = None  # the last frame with data
    issued: int = 0  # how many there have been
    most: int = 1  # the most cells that one has shown

    def verified(self, observed: Map, dt: float) -> "Law":
        """Learn from the cases that this frame settles, `dt` steps after the frame before."""
        records, waiting = {each.lead: each for each in self.records}, []
        for case in self.pending:
            if case.due - dt > 0.5:
                waiting.append(replace(case, due=case.due - dt))
            elif case.due - dt > -0.5:
                values = observed.ravel()[case.cells]
                records[case.lead] = records[case.lead].knowing(case, values)
        return replace(self, records=tuple(records.values()), pending=tuple(waiting))

    def starting_from(self, origin: Origin, elapsed: float) -> "Law":
        """Take a new origin, `elapsed` steps after the last, and issue its forecasts."""
        if self.origin:
            self.origin.release()
            origin = origin.after(self.origin, elapsed) if np.isfinite(elapsed) else origin
        most = max(self.most, int(origin.seen.sum()))
        cells, weight = _sample(origin, np.random.default_rng(self.issued))
        places, weights, reached = origin.places(cells), origin.unchanged, 0
        records, cases = [], []
        for record in self.records:
            places, lead = origin.later(places, record.lead - reached), record.lead
            x, sizes = origin.predictors(places), origin.sizes(places)
            case = Case(lead, lead, cells, weight, x, sizes, origin.level)
            prior = origin.faded(weights, lead - reached)
            record, case = record.issuing(case, prior, most)
            weights, reached = record.weights, lead
            records.append(record)
            cases.append(case)
        # One frame shows no flow, so its forecasts teach nothing.
        pending = (*self.pending, *cases) if origin.settled else self.pending
        return Law(tuple(records), pending, origin, self.issued + 1, most)


def _sample(origin: Origin, rng: np.random.Generator) -> tuple[Indices, Map]:
    """Some seen cells, and the share of all that each stands for.

    Half of them are drawn by their roughness, lest a lone shower go untried.
    """
    seen, rough = origin.seen, origin.activity.broad
    chance = seen.astype("f4")
    if (count := int(seen.sum())) > _SAMPLE:
        wanted = seen * (1 + rough / (rough.mean(where=seen) + 1e-30))
        chance = np.minimum(wanted * float(_SAMPLE / wanted.sum(dtype=float)), 1)
    cells = np.flatnonzero(mirrored.uniform(rng, seen.shape) < chance)
    return cells, 1 / (count * chance.ravel()[cells])
