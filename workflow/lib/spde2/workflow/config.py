"""From config files to checked cases.

A case is a dict with exactly one source (`simulate`, `goes` or `dataset`), its `models` and
`detect` settings, and perhaps `wind`, `mask`, `smooth`, `train`, `given` and `figures`.
A dataset of stations also has `network`.
"""

import glob
import json
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from spde2.data.text import read_yaml
from spde2.errors import Spde2Error
from spde2.models.registry import OPERATOR_CHOICES, OPERATORS, operator_file
from spde2.paper.models import MODELS
from spde2.workflow import stations
from spde2.workflow.consistency import check_case, check_names
from spde2.workflow.schema import conform

Case = dict[str, Any]

KEYS = ("offline", "precision", "cases", "datasets", "study")

_ANALYSIS_KEYS = ("train", "models", "detect", "wind", "mask", "smooth")
_NOT_FOR_READING = (*_ANALYSIS_KEYS, "stations", "scale")
_DEFAULT_MODELS = ("second_order", "conventional", "transport")


def load(files: Iterable[Path], overrides: Mapping[str, Any], schema: Path) -> dict[str, Any]:
    """Merge `files` in order, then `overrides`, and check the result against the schema."""
    merged: dict[str, Any] = {"offline": False}
    for layer in (*map(read_yaml, files), overrides):
        merged = _merge(merged, layer)
    return conform(merged, _with_models(read_yaml(schema)))


def _with_models(schema: dict[str, Any]) -> dict[str, Any]:
    """The schema with the models' keys wherever a model is named."""
    parts = schema["$defs"]
    parts["models"]["properties"] = dict.fromkeys(MODELS, parts["fit_options"])
    parts["detect"]["properties"]["model"] = {"enum": list(MODELS)}
    return schema


def cases(config: Mapping[str, Any]) -> dict[str, Case]:
    """The entries of `cases` and `datasets` in one form, with their defaults, each checked."""
    listed, datasets = config.get("cases", {}), config.get("datasets", {})
    if not listed and not datasets:
        raise Spde2Error("there is nothing to run: add an entry under cases or datasets")
    check_names(listed, datasets)
    found = {name: _completed(case) for name, case in listed.items()}
    for name, entry in datasets.items():
        source = {key: value for key, value in entry.items() if key not in _NOT_FOR_READING}
        source["path"] = _existing(source["path"], f"datasets.{name}.path")
        named = {n for each in entry.get("models", {}).values() for n in each.get("covariates", ())}
        source |= {"covariates": sorted(named)} if named else {}
        analysis = {key: entry[key] for key in _ANALYSIS_KEYS if key in entry}
        if isinstance(entry.get("stations"), str):
            source["stations"] = _existing(entry["stations"], f"datasets.{name}.stations")[0]
        if stations.is_network(entry, source["path"]):
            analysis |= {"network": True, "models": stations.models(entry, f"datasets.{name}")}
        elif "scale" in entry:
            raise Spde2Error(f"datasets.{name}.scale is for stations: remove it, or give stations")
        found[name] = _completed({"dataset": source, **analysis})
    for name, case in found.items():
        key = f"{'datasets' if name in datasets else 'cases'}.{name}"
        check_case(case, key)
        for model, options in case["models"].items():
            if "operator" in options:
                _check_operator(options["operator"], f"{key}.models.{model}.operator")
        if "wind" in case:
            wind = case["wind"] if isinstance(case["wind"], dict) else {"path": case["wind"]}
            case["wind"] = wind | {"path": _existing(wind["path"], f"{key}.wind")}
        if "mask" in case:
            mask = case["mask"] if isinstance(case["mask"], dict) else {"variable": case["mask"]}
            if "path" in mask:
                mask["path"] = _existing(mask["path"], f"{key}.mask.path")[:1]
            case["mask"] = mask
    return found


def kind(case: Case) -> str:
    """One of wave, advection, goes and dataset, which decides a case's figures."""
    if "simulate" in case:
        return case["simulate"]["equation"]
    return "goes" if "goes" in case else "dataset"


def fit_settings(case: Case, model: str) -> Case:
    """The part of a case that one model's fit depends on, so that nothing else reruns it."""
    part = {"models": {model: case["models"][model]}}
    if "train" in case:
        part["train"] = case["train"]
    if "given" in case:
        part |= {"given": {"damping": case["given"]["damping"]}, "simulate": case["simulate"]}
    return part


def operator_files(case: Case, models: Iterable[str]) -> list[str]:
    """The user's files that hold the operators of these models."""
    places = (operator_file(case["models"][model].get("operator", "")) for model in models)
    return [os.path.normpath(os.path.expanduser(place[0])) for place in places if place]


def _check_operator(text: str, key: str) -> None:
    """A file is only looked for. The jobs run it."""
    place = operator_file(text)
    if not place and text not in OPERATORS:
        raise Spde2Error(f"{key} is {text!r}: {OPERATOR_CHOICES}")
    if place and not os.path.isfile(os.path.expanduser(place[0])):
        raise Spde2Error(f"{key} is {text!r}, which is not in {Path.cwd()}: check the path")


def _merge(base: Any, layer: Any) -> Any:
    if not (isinstance(base, Mapping) and isinstance(layer, Mapping)):
        return layer
    return {**base, **{key: _merge(base.get(key), value) for key, value in layer.items()}}


def _completed(case: Case) -> Case:
    """With its defaults, and its keys in a fixed order: Snakemake takes reordering for change."""
    case = json.loads(json.dumps(case, sort_keys=True))
    if "goes" in case:
        case["goes"]["day"] = _iso_day(case["goes"]["day"])
    listed = case.get("models", {name: {} for name in _DEFAULT_MODELS})
    models = {name: listed[name] for name in MODELS if name in listed}
    detect = {"model": next(iter(models)), "methods": ["matched"], **case.get("detect", {})}
    return {**case, "models": models, "detect": detect}


def _iso_day(text: str) -> str:
    """A date in any spelling that has one meaning, as 2025-01-09. Other text is left as it is."""
    words = " ".join(re.split(r"[-/.,\s]+", text.strip()))
    for pattern in ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y"):
        with suppress(ValueError):
            return datetime.strptime(words, pattern).date().isoformat()
    return text


def _existing(paths: str | list[str], key: str) -> list[str]:
    """The files and folders that the paths and patterns name."""
    found: list[str] = []
    for written in [paths] if isinstance(paths, str) else paths:
        path = os.path.expanduser(written)
        matches = [path] if os.path.exists(path) else sorted(glob.glob(path, recursive=True))
        if not matches:
            raise Spde2Error(f"{key} is {written!r}, which is not in {Path.cwd()}: check the path")
        found += map(os.path.normpath, matches)
    return found
