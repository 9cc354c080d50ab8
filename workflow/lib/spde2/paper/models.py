"""The keys under a case's `models`: the library's names, and one for a model with a map."""

from collections.abc import Mapping
from typing import Any

from spde2.models import registry

MEDIUM = "medium"  # second_order with `medium: true`, which can so stand beside the even one
MODELS = (*registry.MODELS, MEDIUM)


def resolved(key: str, options: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
    """The model and the options of `spde2.fit` that an entry stands for."""
    return ("second_order", {"medium": True, **options}) if key == MEDIUM else (key, dict(options))


def mapped(models: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """The keys of the entries that have a map of the speed."""
    return [key for key, options in models.items() if resolved(key, options)[1].get("medium")]
