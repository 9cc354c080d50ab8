"""Which datasets are networks of stations, and what such an entry may not ask for."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spde2.analysis.request import STATION_MODELS
from spde2.errors import Spde2Error

_LOOKED_INTO = 20_000_000  # bytes: every job reads the config, so it must stay quick
_SUFFIXES = (".nc", ".nc4", ".cdf", ".csv", ".tsv", ".txt")
_OPTIONS = ("covariates", "bounds", "fixed", "spectrum")
_GRIDS_ONLY = ("train", "detect", "wind", "mask", "shape", "spacing", "shot_time")


def is_network(entry: Mapping[str, Any], paths: list[str]) -> bool:
    """Whether the entry says so, or its first file is small and holds stations."""
    if "stations" in entry:
        return bool(entry["stations"])
    first = Path(paths[0])
    if first.suffix.lower() not in _SUFFIXES or first.stat().st_size > _LOOKED_INTO:
        return False
    from spde2.data import inputs, network

    options = {key: entry[key] for key in ("variable", "shape", "date_format") if key in entry}
    try:
        with warnings.catch_warnings(action="ignore"):
            return network.is_network(inputs.open_frames(first, **options))
    except Spde2Error:
        return "scale" in entry  # the rule that reads it will say what is wrong


def models(entry: Mapping[str, Any], key: str) -> dict[str, Any]:
    """Each model to try, with its options. What is not offered for stations is refused."""
    listed = entry.get("models", {name: {} for name in STATION_MODELS})
    foreign = [name for name in _GRIDS_ONLY if name in entry]
    foreign += (
        [f"smooth: {entry['smooth']}"] if entry.get("smooth") in ("exact", "streaming") else []
    )
    for model, options in listed.items():
        foreign += [f"models.{model}"] if model not in STATION_MODELS else []
        foreign += [f"models.{model}.{name}" for name in options if name not in _OPTIONS]
    if foreign:
        raise Spde2Error(f"{key}.{foreign[0]} is not offered for stations: remove it")
    scale = {"scale": entry["scale"]} if "scale" in entry else {}
    return {model: options | scale for model, options in listed.items()}
