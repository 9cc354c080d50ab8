"""The models by name."""

from spde2.errors import Spde2Error
from spde2.models.base import Model
from spde2.models.first_order import Conventional, FirstOrder
from spde2.models.second_order import SecondOrder
from spde2.models.transport import Transport

MODELS: dict[str, type[Model]] = {
    model.name: model for model in (SecondOrder, Conventional, FirstOrder, Transport)
}


def model_class(name: str) -> type[Model]:
    if name not in MODELS:
        raise Spde2Error(f"there is no model {name!r}: choose from {', '.join(MODELS)}")
    return MODELS[name]
