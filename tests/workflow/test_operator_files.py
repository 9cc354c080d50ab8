"""An operator in the config: what is refused, and what a change to its file reruns."""

import os
from pathlib import Path

import pytest

from spde2 import Spde2Error
from spde2.workflow import config

ROOT = Path(__file__).parents[2]


def cases(model, options, case="kenneth"):
    overrides = {"cases": {case: {"models": {model: options}}}}
    schema = ROOT / "workflow" / "schemas" / "config.schema.yaml"
    return config.cases(config.load([ROOT / "config.yaml"], overrides, schema))


def test_an_operator_brings_its_own_names_to_fix():
    options = {"operator": "beam", "fixed": {"loss": "-2", "forcing_shape": [[1, 0], [0, 1]]}}
    assert (
        cases("second_order", options)["kenneth"]["models"]["second_order"]["fixed"]["loss"] == -2
    )


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        (("second_order", {"operator": "plate"}), "choose from beam"),
        (("second_order", {"operator": "absent.py:mine"}), "check the path"),
        (("second_order", {"operator": "beam", "fixed": {"stiffness": "much"}}), "a number"),
        (("second_order", {"operator": "beam"}, "advection"), "remove given"),
        (("conventional", {"operator": "beam"}), "not part of"),
    ],
)
def test_a_bad_operator_is_refused_by_name(arguments, cure):
    with pytest.raises(Spde2Error, match=cure):
        cases(*arguments)


@pytest.mark.slow
def test_a_change_to_the_file_reruns_the_fit(fresh):
    (fresh.folder / "mine.py").write_text("raise SystemExit('planning must not run this')")
    made = [fresh.results / "blob" / name for name in ("cube.nc", "second_order/params.json")]
    for path in made:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    entry = "{path: my data.nc, variable: AOD, models: {second_order: {operator: 'mine.py:rod'}}}"
    arguments = {"config": [f"datasets={{blob: {entry}}}"]}
    assert fresh.planned("results/blob/second_order/states.nc", **arguments) == {"filter blob"}
    os.utime(fresh.folder / "mine.py", (made[1].stat().st_mtime + 5,) * 2)
    planned = fresh.planned("results/blob/second_order/states.nc", **arguments)
    assert planned == {"fit blob", "filter blob"}
