"""What an analysis is asked for. It is checked before any file is read or any library loaded."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

from spde2.errors import Spde2Error

if TYPE_CHECKING:
    from spde2.api import Fit
    from spde2.models.operators.definition import Operator

Limits = tuple[float | None, float | None]
Place = Sequence[float] | Mapping[str, float]

MOST_PLACES = 200
FALSE_ALARM = 0.05
SCALES = ("linear", "sqrt", "log")
STATION_MODELS = ("second_order", "first_order")
WITH_MEDIUM = "+medium"  # after a name, in tables of scores
_CHOICES = {
    "sources": (None, True, False),
    "scale": (None, *SCALES),
    "smooth": (False, True),
    "medium": (False, True),
    "smooth_method": (None, "auto", "exact", "streaming"),
    "direction": (None, "up", "down", "both"),
    "precision": ("single", "double"),
}
_NEEDS = {
    "members": ("forecast", "say how many frames ahead"),
    "false_alarm": ("detect", "say from which frame to watch"),
    "direction": ("detect", "say from which frame to watch"),
    "smooth_method": ("smooth", "add that, or leave it out"),
}


@dataclass(frozen=True)
class Request:
    """The options of `spde2.analyze`. Messages name them as `support.words.as_flags` expects."""

    model: str | None = None
    params: Fit | None = None
    sources: bool | None = None
    covariates: Sequence[str] = ()
    bounds: Limits | None = None
    smooth: bool = False
    smooth_method: str | None = None
    forecast: int | None = None
    members: int | None = None
    above: float | None = None
    detect: int | None = None
    false_alarm: float | None = None
    direction: str | None = None
    places: Mapping[str, Place] = field(default_factory=dict)
    precision: str = "single"
    scale: str | None = None
    operator: Operator | None = None
    medium: bool = False

    def __post_init__(self) -> None:
        for name, allowed in _CHOICES.items():
            if getattr(self, name) not in allowed:
                self._refuse(name, f"choose from {', '.join(map(repr, allowed))}")
        for name in ("forecast", "members", "detect"):
            if not self._is_unset_or(name, Integral, 0, math.inf):
                self._refuse(name, "give a whole number above zero")
        if not self._is_unset_or("above", Real, -math.inf, math.inf):
            self._refuse("above", "give a number")
        if not self._is_unset_or("false_alarm", Real, 0, 1):
            self._refuse("false_alarm", "give a probability, such as 0.05")
        for name, (needed, cure) in _NEEDS.items():
            if getattr(self, name) is not None and not getattr(self, needed):
                raise Spde2Error(f"`{name}` needs `{needed}`: {cure}")
        for name in ("model", "bounds", "sources", "covariates", "scale") if self.params else ():
            if getattr(self, name) not in (None, ()):
                raise Spde2Error(
                    f"`params` brings its own {name}: leave out one of it and `{name}`"
                )
        if self.medium and self.params:
            raise Spde2Error("`params` brings its own medium: leave out one of it and `medium`")
        if self.medium and (self.sources or self.operator):
            other = "`sources=True`" if self.sources else "`operator`"
            raise Spde2Error(f"`medium` is not offered with {other}: leave one out")
        if not isinstance(self.places, Mapping):
            self._refuse("places", 'give a mapping such as {"Chico": (-121.84, 39.73)}')
        if len(self.places) > MOST_PLACES:
            raise Spde2Error(
                f"{len(self.places)} places are past the limit of {MOST_PLACES}: give fewer"
            )

    def models(self, has_winds: bool) -> list[str]:
        """The one that is chosen or else all, of those that can do what is asked."""
        from spde2.models.registry import MODELS, model_class

        if self.scale is not None:
            raise Spde2Error("`scale` is for stations, and these data are a grid: leave it out")
        chosen = self.params.model if self.params else self.model
        kinds = [model_class(name) for name in ([chosen] if chosen else MODELS)]
        needs = {
            "`with_winds`": (has_winds, "moves"),
            "`sources=True`": (self.sources, "takes_sources"),
            "`covariates`": (self.covariates, "takes_covariates"),
            "`smooth_method='exact'`": (self.smooth_method == "exact", "solvable"),
            "`operator`": (self.operator, "takes_operator"),
            "`medium`": (self.medium, "mapped_by"),
        }
        for option, (asked, ability) in needs.items():
            kinds = [kind for kind in kinds if not asked or getattr(kind, ability)]
            if not kinds:
                able = " or ".join(name for name in MODELS if getattr(model_class(name), ability))
                whom = f"the {chosen} model" if chosen else "a model that the other options allow"
                raise Spde2Error(f"{option} is not for {whom}: leave it out, or use {able}")
        return [kind.name for kind in kinds]

    def station_models(self, has_winds: bool = False, has_mask: bool = False) -> list[str]:
        """The same for a network. What is not offered for stations is refused."""
        asked = {
            "`detect`": self.detect,
            "`sources=True`": self.sources,
            "`smooth_method`": self.smooth_method not in (None, "auto"),
            "`with_winds`": has_winds,
            "`mask`": has_mask,
            "`operator`": self.operator,
            "`medium`": self.medium,
        }
        for option in [option for option, is_asked in asked.items() if is_asked][:1]:
            raise Spde2Error(f"{option} is not offered for stations: leave it out")
        if self.params and self.params.fitted.network is None:
            raise Spde2Error("`params` is a grid's fit, and these are stations: leave it out")
        chosen = self.params.model if self.params else self.model
        if chosen not in (None, *STATION_MODELS):
            able = " or ".join(STATION_MODELS)
            raise Spde2Error(f"the {chosen} model is not offered for stations: use {able}")
        return [chosen] if chosen else list(STATION_MODELS)

    def _is_unset_or(self, name: str, kind: type, low: float, high: float) -> bool:
        value: Any = getattr(self, name)
        is_kind = isinstance(value, kind) and not isinstance(value, bool)
        return value is None or (is_kind and low < value < high)

    def _refuse(self, name: str, cure: str) -> None:
        raise Spde2Error(f"`{name}` is {getattr(self, name)!r}: {cure}")
