"""Imports run one way, and a new model needs nothing but its file and its line in the registry."""

import ast
import re
from dataclasses import FrozenInstanceError, dataclass
from functools import cache
from graphlib import TopologicalSorter
from importlib import import_module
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
LAYERS = ["version", "errors", "support", "data", "numerics", "models", "motion", "sources"]
LAYERS += ["forecasting", "filters", "fitting", "answers", "detection", "stations", "live", "api"]
LAYERS += ["verification", "monitoring", "analysis", "paper", "workflow", "study", "plots"]
LAYERS += ["report", "analyzing", "cli"]
PUBLIC = {"__init__", "__main__", "analyzing", "api", "errors", "live", "verification", "version"}


def name_of(path):
    return ".".join(("spde2", *path.relative_to(LIBRARY).with_suffix("").parts)).removesuffix(
        ".__init__"
    )


@cache
def imports():
    """The modules that each one imports, inside functions and for typing too."""
    paths, found = {name_of(path): path for path in LIBRARY.rglob("*.py")}, {}
    for module, path in paths.items():
        named = set()
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                named |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                below = (f"{node.module}.{alias.name}" for alias in node.names)
                named |= {name if name in paths else node.module for name in below}
        found[module] = named & paths.keys() - {module}
    return found


def test_no_import_leads_back_to_its_module():
    assert "spde2.filters.pixels" in imports()["spde2.filters.engines"]
    TopologicalSorter(imports()).prepare()  # which raises, and names any circle


def test_a_layer_imports_none_above_it():
    def rank(module):
        return LAYERS.index(module.split(".")[1])

    inner = {
        module: used
        for module, used in imports().items()
        if module not in ("spde2", "spde2.__main__")
    }
    assert not [
        (a, b) for a, used in inner.items() for b in used if b == "spde2" or rank(b) > rank(a)
    ]


def test_the_top_level_is_only_the_public_face():
    assert {path.stem for path in LIBRARY.glob("*.py")} == PUBLIC


def test_no_engine_asks_which_model_it_has():
    """Neither by its class nor by its name. The wave model's file also holds its tables."""
    classes = {place.partition(":")[0] for place in registry.MODELS.values()} - {
        "spde2.models.wave"
    }
    assert not [
        a for a, used in imports().items() if used & classes and not a.startswith("spde2.models")
    ]
    names = set(registry.MODELS)
    for layer in LAYERS[LAYERS.index("motion") : LAYERS.index("paper")]:
        for path in [*LIBRARY.glob(f"{layer}/**/*.py"), *LIBRARY.glob(f"{layer}.py")]:
            tests = (
                n for n in ast.walk(ast.parse(path.read_bytes())) if isinstance(n, ast.Compare)
            )
            compared = {c.value for n in tests for c in ast.walk(n) if isinstance(c, ast.Constant)}
            assert not compared & names, path


@pytest.mark.parametrize("path", sorted(LIBRARY.rglob("tuning.py")), ids=lambda p: p.parent.name)
def test_every_tuned_constant_is_frozen_explained_and_used(path):
    module = import_module(name_of(path))
    with pytest.raises(FrozenInstanceError):
        module.TUNING.anything = 1
    users = [name for name, used in imports().items() if module.__name__ in used]
    code = "".join(Path(import_module(name).__file__).read_text(encoding="utf-8") for name in users)
    for name in vars(module.TUNING):
        assert re.search(rf"(?m)^    {name}: .+  # \w", path.read_text(encoding="utf-8")), name
        assert re.search(rf'TUNING\.{name}\b|"{name}"', code), name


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
