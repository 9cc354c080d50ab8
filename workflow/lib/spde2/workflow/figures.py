"""Which figures a case has, in the paper's order. Captions are in workflow/report/."""

from spde2.workflow.config import Case, kind

PAPER_FIGURES = {
    "wave": ("panels", "detection"),
    "advection": (
        "data",
        "filtered",
        "alpha_second_order",
        "beta_second_order",
        "alpha_conventional",
        "beta_conventional",
    ),
    "goes": (
        "overview",
        "snapshots",
        "filtered_second_order",
        "filtered_conventional",
        "rate",
        "growth_decay",
        "alpha",
        "beta",
    ),
}


def captions(case: Case) -> dict[str, str]:
    """The name of each of a case's figures, and the name of its caption's file."""
    which = kind(case)
    if which == "dataset":
        names = dict.fromkeys(case["models"], "states")
    else:
        names = {name: f"{which}_{name}" for name in PAPER_FIGURES[which] if "figures" in case}
    if "simulate" not in case:
        names |= {"flow": "flow"} if "transport" in case["models"] else {}
        names |= {"skill": "skill"}
    return names
