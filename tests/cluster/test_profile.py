"""What can be checked of the SLURM profile without a SLURM; check_slurm.py does the rest."""

import re
from pathlib import Path

from spde2.data.text import read_yaml

WORKFLOW = Path(__file__).parents[2] / "workflow"


def test_the_profile_batches_every_figure_rule_and_names_none_that_is_gone():
    sources = "\n".join(path.read_text("utf-8") for path in WORKFLOW.glob("rules/*.smk"))
    rules = set(re.findall(r"^rule (\w+):", sources, re.MULTILINE))
    profile = read_yaml(WORKFLOW / "profiles/slurm/config.yaml")
    groups = dict(entry.split("=") for entry in profile["groups"])
    assert {rule for rule in rules if rule.startswith("plot_")} <= set(groups) <= rules
    assert {entry.split("=")[0] for entry in profile["group-components"]} == set(groups.values())
