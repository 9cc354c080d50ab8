"""Imports run one way, and a new model needs nothing but its file and its line in the registry."""

import ast
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import spde2
from spde2 import cli
from spde2.models import registry
from spde2.models.base import system
from spde2.models.first_order import FirstOrder
from synthetic_plume import plume

LIBRARY = Path(spde2.__file__).parent
# Each may import those before it.
LAYERS = ["numerics", "models", "motion", "forecasting", "filters", "fitting", "detection"]
LAYERS += ["answers", "live", "api", "monitoring"]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_none_above_it(layer):
    paths = [*LIBRARY.glob(f"{layer}/**/*.py"), *LIBRARY.glob(f"{layer}.py")]
    used = {
        (name + ".").split(".")[1]
        for path in paths
        for name in imported(path)
        if name.startswith("spde2")
    }
    above = {*LAYERS[LAYERS.index(layer) + 1 :], "", "cli", "workflow", "report", "analysis"}
    assert paths and not used & above


@dataclass(frozen=True)
class Toy(FirstOrder):
    """A random walk of each mode."""

    name = "toy"

    @property
    def parameters(self):
        return tuple(p for p in super().parameters if p.name.startswith(("forcing", "obs")))

    def step(self, values, modes, dt):
        return system(modes, g11=1.0, q11=self.forcing(values, modes) * dt, q22=1e-6)

    def prior(self, values, modes, variance):
        return system(modes, q11=variance, q22=1e-6)

    def derived(self, params):
        return {}


def test_a_toy_model_runs_everywhere_from_one_line_in_the_registry(monkeypatch, tmp_path):
    monkeypatch.setitem(registry.MODELS, "toy", f"{__name__}:Toy")
    cube = plume(16, (12, 14))
    cube.to_netcdf(tmp_path / "plume.nc")
    assert (
        cli.main(
            [
                "analyze",
                str(tmp_path / "plume.nc"),
                "--model",
                "toy",
                "--out",
                str(tmp_path / "out"),
            ]
        )
        == 0
    )
    fit = spde2.load(tmp_path / "out/params.json")
    ahead = fit.forecast(cube, 3, method="streaming")
    assert fit.model == "toy" and (ahead.field_sd.diff("time").mean(["y", "x"]) > 0).all()
    np.testing.assert_allclose(ahead.field[-1], fit.filter(cube).field[-1], atol=0.01)
