"""A claim, and the results of one case from which to judge it."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from spde2 import api
from spde2.data.netcdf import open_states, read_cube

# The value found, in words, and whether the rule holds for it.
Finding = tuple[str, Any]
Check = Callable[..., Finding]


class NotRun(Exception):
    """This run cannot judge the claim, for the reason given."""


@dataclass(frozen=True)
class Claim:
    text: str
    paper: str
    rule: str
    check: Check


class Claims(list[Claim]):
    """Calling it gives a decorator that adds a claim."""

    def __call__(self, text: str, paper: str, rule: str) -> Callable[[Check], Check]:
        def add(check: Check) -> Check:
            self.append(Claim(text, paper, rule, check))
            return check

        return add


class Run:
    """The folder of one case. Asking for something that did not run raises `NotRun`."""

    def __init__(self, folder: Path, case: Mapping[str, Any] | None, skipped: str | None) -> None:
        self._folder, self._case, self._skipped = folder, case, skipped

    @property
    def case(self) -> Mapping[str, Any]:
        if self._case is None:
            reason = f"skipped: {self._skipped}" if self._skipped else "not in the config"
            raise NotRun(f"{self._folder.name} was {reason}")
        return self._case

    def settings(self, source: str, equation: str | None = None) -> Mapping[str, Any]:
        """The case's `simulate`, `goes` or `given`."""
        if source not in self.case or self.case[source].get("equation") != equation:
            raise NotRun(f"{self._folder.name} has no {equation or source} settings")
        return self.case[source]

    @cached_property
    def cube(self) -> xr.DataArray:
        return read_cube(self._path("cube.nc"))

    def dataset(self, name: str) -> xr.Dataset:
        return open_states(self._path(name))

    def record(self, name: str) -> dict[str, Any]:
        return json.loads(self._path(name).read_text(encoding="utf-8"))

    def states(self, model: str) -> xr.Dataset:
        return open_states(self._path("states.nc", model))

    def fit(self, model: str) -> api.Fit:
        return api.load(self._path("params.json", model))

    def detection(self, method: str) -> dict[str, Any]:
        if method not in self.case["detect"]["methods"]:
            raise NotRun(f"the {method} detector is not in the config")
        return self.record("detection.json")["methods"][method]

    def _path(self, name: str, model: str = "") -> Path:
        if model not in ("", *self.case["models"]):
            raise NotRun(f"the {model} model is not in the config")
        if "operator" in self.case["models"].get(model, ()):
            raise NotRun(f"the {model} model has another operator than the paper's")
        if self.case["models"].get(model, {}).get("medium"):
            raise NotRun(f"the {model} model has an uneven medium, which the paper's has not")
        return self._folder / model / name


def compare_setup(paper: Mapping[str, Any], ours: Mapping[str, Any]) -> Finding:
    """Whether our settings have the paper's values."""
    other = [f"{key} {ours[key]}" for key in paper if ours[key] != paper[key]]
    return ("; ".join(other), False) if other else ("the same", True)


def listed(settings: Mapping[str, Any]) -> str:
    return "; ".join(f"{key} {value}" for key, value in settings.items())


def rms(values: ArrayLike) -> float:
    return float(np.sqrt(np.mean(np.square(values), dtype=float)))


def correlation(first: ArrayLike, second: ArrayLike) -> float:
    """Pearson's, over the places where both are known; NaN if either is constant."""
    a, b = np.ravel(first), np.ravel(second)
    known = np.isfinite(a) & np.isfinite(b)
    if known.sum() < 3:
        return np.nan
    a, b = a[known] - a[known].mean(), b[known] - b[known].mean()
    spread = np.linalg.norm(a) * np.linalg.norm(b)
    return float(np.vdot(a, b).real / spread) if spread else np.nan
