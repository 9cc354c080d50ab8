"""How each mechanism of the engines is switched off: by a stand-in for one of its functions.

A mechanism that a constant of a `Tuning` switches off is listed with that constant's value.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from spde2.filters import spread
from spde2.models.wave import Channels


class Off(NamedTuple):
    suites: str  # that it bears on
    target: str  # within `spde2`: a function, a method or a constant
    stand_in: Any


def _keeps(index: int) -> Any:
    """A function that gives back one of its arguments."""
    return lambda *arguments: arguments[index]


def _gives(value: Any) -> Any:
    return lambda *_, **__: value


def _without(predictor: str) -> Any:
    """A stand-in for `Origin.predictors` in which one kind is zero, so that it gets no weight."""
    from spde2.forecasting.origin import Origin
    from spde2.forecasting.predictors import CARRIED, WIDTHS, Weights

    kept, whole = Weights.of(np.ones(len(WIDTHS))), Origin.predictors
    if predictor in CARRIED:
        kept.carried[:, CARRIED.index(predictor)] = 0
    else:
        getattr(kept, predictor)[:] = 0
    return lambda origin, places: whole(origin, places) * kept.flat()[:, None].astype("f4")


_OF_FIELD = spread.of_field
_BOTH = "transport streaming"
MECHANISMS = {
    "filters": {
        "the extra error of gaps": Off(_BOTH, "filters.update._NEGLIGIBLE", np.inf),
        "the tether": Off(_BOTH, "filters.update._tethered", lambda *both: both[:2]),
        "the solver's polish": Off(_BOTH, "filters.update._polished", _keeps(0)),
        "the close first solve": Off(_BOTH, "filters.update._MOST_FOR_FIRST", 0),
        "the climate": Off(_BOTH, "filters.climate.within", lambda _, state, __: state.moments),
        "outliers": Off(_BOTH, "filters.tuning.TUNING.outlier_level", 0.0),
        "smoother gains by age": Off(_BOTH, "filters.smoother._LEVELS", (0,)),
        "the smoother's guard of bursts": Off(
            _BOTH, "filters.smoother.share_from_before", _gives(1)
        ),
        "the gap factor": Off(_BOTH, "models.fitted.Fitted.gap_factor", 1.0),
        "the levels' support": Off(
            _BOTH,
            "filters.spread.of_field",
            lambda a, b, levels, *rest: _OF_FIELD(a, b, replace(levels, support=1.0), *rest),
        ),
        "calibration by lead": Off("streaming", "filters.calibration.factor", _gives(1.0)),
        "lasting growth": Off("transport sources", "filters.pixels.with_lasting_growth", _keeps(1)),
        "catching up": Off("transport", "filters.tuning.TUNING.longest_catch_up", 0.0),
        "a second prediction": Off("transport", "filters.winds.is_worth_a_pass", _gives(False)),
    },
    "motion": {
        "the best single shift": Off("transport", "motion.matching.best_shift", _gives(None)),
        "forgetting a wrong flow": Off("transport", "motion.flow.FlowReader._trust", _gives(1.0)),
        "growth apart from motion": Off("transport", "motion.flow.FlowReader.grown", _keeps(1)),
        "smoothing the flow": Off("transport", "motion.flow.FlowReader.smoothed", _keeps(1)),
    },
    "forecasting": {
        f"the predictor `{name}`": Off(
            "transport", "forecasting.origin.Origin.predictors", _without(name)
        )
        for name in ("change", "growth", "turn", "volatile", "standing", "resting", "outliers")
    }
    | {"classes of errors": Off("transport", "forecasting.tuning.TUNING.classes", 1)},
    "fitting": {
        "the pull to the start": Off("fitting", "fitting.tuning.TUNING.pull", 0.0),
        "reviving lost parameters": Off("fitting", "fitting.estimate._revived", _keeps(1)),
        "the exact likelihood": Off("fitting", "fitting.estimate.Estimator._scored", _gives(None)),
        "weights for noisy places": Off(
            "fitting", "fitting.estimate.Estimator._weigh", _gives(None)
        ),
        "trust beside gaps": Off("fitting", "fitting.filling.trust", lambda seen: 1.0 * seen),
    },
    "waves": {
        "refilling gaps": Off("waves", "fitting.waves.procedure._REFILLS", 0),
        "faults of sensors": Off(
            "waves", "fitting.waves.channels.faults", _gives(Channels.sound())
        ),
        "heavy tails": Off("waves", "filters.waves.tuning.TUNING.freedom", 1e6),
        "the misfit": Off("waves", "filters.waves.strength.Evidence.misfit", 1.0),
    },
    "sources": {
        "flares": Off("sources", "sources.tuning.TUNING.strong", 1e9),
        "revision with the flow": Off("sources", "sources.state.with_flow_changed", _keeps(0)),
        "air that moves past": Off("sources", "sources.state.moved_past", _keeps(0)),
        "point sources": Off("sources", "sources.totals.point_sources", _gives([])),
    },
    "detection": {
        "speckle": Off("detector", "detection.speckle.Speckle.damp", _gives(None)),
        "rounding": Off("detector", "detection.intake.rounding_step", _gives(None)),
        "a place's own variance": Off("detector", "detection.spread._raise_to_own", _gives(None)),
        "the variance next door": Off("detector", "detection.spread._largest_beside", _keeps(0)),
        "the edge's margin": Off("detector", "detection.tuning.TUNING.edge_margin", 1.0),
        "the ring's margin": Off("detector", "detection.scan._variance_around", _gives(1.0)),
        "the scene's margin": Off("detector", "detection.tuning.TUNING.scene_cap", 1.0),
        "heavy tails": Off("detector", "detection.tails.tail_factor", _gives(1.0)),
        "the slow pulses' margin": Off("detector", "detection.tuning.TUNING.slow_margin", 0.0),
        "disturbed ground": Off("detector", "detection.ground.Ground.joins", _gives(False)),
        "wakes": Off("detector", "detection.events._WAKE_LASTS", 0),
    },
}
