"""Which trials a study runs. The Snakefile imports this, so it stays light."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spde2.data.text import read_yaml
from spde2.errors import Spde2Error
from spde2.workflow.schema import conform

FIRST_SEED = 1001
NO_MODEL = "differencing"
MODELS = ("second_order", "euler", "conventional", NO_MODEL)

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


def check_cases(names: list[str], cases: Mapping[str, Mapping[str, Any]]) -> None:
    """Refuse a study of a case that has no known truth."""
    usable = [name for name, case in cases.items() if "simulate" in case and "train" in case]
    for name in names:
        if name not in usable:
            raise Spde2Error(
                f"study.cases has {name}, which is not a simulated case of this config: "
                f"choose among {', '.join(usable) or 'those that you add to cases'}"
            )
