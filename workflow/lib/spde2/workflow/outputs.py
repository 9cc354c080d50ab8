"""Which files and figures a case has, the figures in the paper's order."""

from pathlib import Path

from spde2.paper.models import mapped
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
# What a dataset of stations has in place of each model's files.
STATION_FILES = {
    "page": "report.html",
    "fit": "params.json",
    "states": "states.nc",
    "map": "map.nc",
    "stations": "stations.csv",
    "scores": "scores.csv",
}


def captions(case: Case) -> dict[str, str]:
    """The name of each of a case's figures, and the name of its caption's file."""
    if "network" in case:
        return {"stations": "stations"}
    which = kind(case)
    if which == "dataset":
        names = dict.fromkeys(case["models"], "states")
    else:
        names = {name: f"{which}_{name}" for name in PAPER_FIGURES[which] if "figures" in case}
    names |= {f"{model}_speed": "speed" for model in mapped(case["models"])}
    if "simulate" not in case:
        names |= {"flow": "flow"} if "transport" in case["models"] else {}
        names |= {"skill": "skill"}
    return names


def caption_texts(case: Case, folder: Path) -> dict[str, str]:
    """Each figure's caption, from the files that `snakemake --report` uses too."""
    return {
        figure: " ".join((folder / f"{file}.rst").read_text(encoding="utf-8").split())
        for figure, file in captions(case).items()
    }


def has_figures(case: Case, which: str) -> bool:
    """Whether a case asks for the paper's figures of one kind."""
    return "figures" in case and kind(case) == which


def compares_media(case: Case) -> bool:
    """Whether a case has a map of the speed, and a true one to judge it by."""
    return kind(case) == "wave" and bool(mapped(case["models"]))


def numbers(name: str, case: Case) -> list[str]:
    """The paths of a case's numerical results."""
    if "network" in case:
        return [f"results/{name}/{file}" for file in ("cube.nc", *STATION_FILES.values())]
    files = ["cube.nc", "detection.json", "detection.nc"]
    for model in case["models"]:
        files += [f"{model}/params.json", f"{model}/states.nc"]
    files += ["truth.nc"] if "simulate" in case else ["scores.csv"]
    files += ["media.csv"] if compares_media(case) else []
    files += ["scans.json"] if "goes" in case else []
    return [f"results/{name}/{file}" for file in files]


def everything(name: str, case: Case) -> list[str]:
    """The paths of a case's numerical results and figures."""
    stems = [f"results/figures/{name}_{figure}" for figure in captions(case)]
    return numbers(name, case) + [f"{stem}.{ending}" for stem in stems for ending in ("png", "pdf")]
