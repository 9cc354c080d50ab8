"""A medium in the config: its own key, what it adds to a run, and what is refused."""

from pathlib import Path

import pytest

from spde2 import Spde2Error
from spde2.paper.models import resolved
from spde2.workflow import config, outputs

ROOT = Path(__file__).parents[2]


def cases(**models_by_case):
    overrides = {"cases": {name: {"models": models} for name, models in models_by_case.items()}}
    schema = ROOT / "workflow" / "schemas" / "config.schema.yaml"
    return config.cases(config.load([ROOT / "config.yaml"], overrides, schema))


def test_only_the_seismic_case_has_a_medium_and_keeps_the_papers_model_first():
    found = cases()
    seismic = found["seismic"]
    assert [name for name in found if outputs.compares_media(found[name])] == ["seismic"]
    assert (seismic["detect"]["model"], seismic["detect"]["beside"]) == ("second_order", ["medium"])
    assert found["seismic_long"]["detect"] | {"beside": ["medium"]} == seismic["detect"]
    assert "medium" not in seismic["models"]["second_order"]
    assert resolved("medium", {}) == ("second_order", {"medium": True})


@pytest.mark.parametrize(
    ("case", "models", "cure"),
    [
        ("kenneth", {"conventional": {"medium": True}}, "not part of the conventional"),
        ("seismic", {"medium": {"sources": True}}, "medium.sources is not offered"),
        ("seismic", {"medium": {"medium": False}}, "remove it"),
        ("advection", {"medium": {}}, "remove given"),
    ],
)
def test_a_bad_medium_is_refused_by_name(case, models, cure):
    with pytest.raises(Spde2Error, match=cure):
        cases(**{case: models})


@pytest.mark.slow
def test_a_medium_is_fitted_once_and_is_drawn_and_compared(fresh):
    entry = "cases={wave: {models: {medium: {}}, detect: {beside: [medium]}}}"
    plan = fresh.snakemake("--dry-run", config=[entry])
    assert {"plot_speed wave", "compare_media wave"} <= fresh.jobs(plan)
    assert "results/wave/medium/states.nc" in plan and "medium/holdout_params" not in plan
