"""The models by name: the one list that the API, the commands and the config all read.

A model's module is imported on first use, so that `--help` and the Snakefile need no NumPy.
"""

import re
from importlib import import_module
from typing import TYPE_CHECKING

from spde2.errors import Spde2Error

if TYPE_CHECKING:
    from spde2.models.base import Model

MODELS = {
    "second_order": "spde2.models.second_order:SecondOrder",
    "conventional": "spde2.models.first_order:Conventional",
    "first_order": "spde2.models.first_order:FirstOrder",
    "transport": "spde2.models.transport:Transport",
    "wave": "spde2.models.wave:Wave",
}
WITH_SOURCES = "+sources"  # after a name, in tables of scores
OPERATORS = ("beam", "telegraph", "fractional")  # those of `operators.built_in`
OPERATOR_CHOICES = (
    f"choose from {', '.join(OPERATORS)}, or give your own, as in mine.py or mine.py:name"
)


def operator_file(text: str) -> tuple[str, str | None] | None:
    """The path and any name in `mine.py` or `mine.py:name`; None if `text` is neither."""
    found = re.fullmatch(r"(.+\.py)(?::([\w-]+))?", text, re.IGNORECASE)
    return (found[1], found[2]) if found else None


def model_class(name: str) -> "type[Model]":
    if name not in MODELS:
        raise Spde2Error(f"there is no model {name!r}: choose from {', '.join(MODELS)}")
    module, attribute = MODELS[name].split(":")
    found: type[Model] = getattr(import_module(module), attribute)
    return found
