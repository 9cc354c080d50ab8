"""Which trials a study runs. The Snakefile imports this, so it stays light."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spde2.data.text import read_yaml
from spde2.workflow.schema import conform

Case = Mapping[str, Any]

FIRST_SEED = 1001
NO_MODEL = "differencing"
MODELS = ("second_order", "euler", "conventional", "wave", "medium", NO_MODEL)

PRESETS: dict[str, dict[str, Any]] = {
    "tiny": {"seeds": 2, "cases": ["wave"], "models": [MODELS[0], NO_MODEL], "amplitudes": [1]},
    "quick": {
        "seeds": 8,
        "cases": ["wave", "seismic"],
        "models": list(MODELS),
        "amplitudes": [1, 0.2, 0.05],
    },
    "full": {
        "seeds": 200,
        "cases": ["wave", "seismic"],
        "models": list(MODELS),
        "amplitudes": [1, 0.5, 0.2, 0.1, 0.05, 0.02],
    },
}


def design(entry: Any, schema: Path) -> dict[str, Any]:
    """The `study` entry, a preset's name or keys that change one, with every key filled in."""
    entry = entry if isinstance(entry, Mapping) else {"preset": entry}
    given = conform({"study": entry}, read_yaml(schema))["study"]
    return PRESETS[given.pop("preset", "quick")] | given


def trials(study: Mapping[str, Any], cases: Mapping[str, Case]) -> dict[str, list[Any]]:
    """The values of each wildcard of a trial; every combination is a job.

    The cases are checked only here, since a config need not have them unless the study is run.
    """
    usable = [name for name, case in cases.items() if "simulate" in case and "train" in case]
    for name in study["cases"]:
        if name not in usable:
            # Snakemake would bury any other exception in a traceback.
            raise SystemExit(
                f"spde2: config: study.cases has {name}, which is not a simulated case of this "
                f"config: choose among {', '.join(usable) or 'those that you add to cases'}"
            )
    return {
        "case": study["cases"],
        "method": study["models"],
        "seed": list(range(FIRST_SEED, FIRST_SEED + study["seeds"])),
        "amplitude": [0, *study["amplitudes"]],
    }


def fit_settings(case: Case) -> dict[str, Any]:
    """The part of a case that a fit depends on."""
    return {key: case[key] for key in ("simulate", "train", "models")}


def trial_settings(case: Case) -> dict[str, Any]:
    """The part of a case that a trial depends on, beside its fit."""
    return {key: case[key] for key in ("simulate", "train", "detect")}
