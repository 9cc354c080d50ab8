"""The checked config, and the few functions that rules share."""

import re
import sys
from functools import cache
from pathlib import Path

from spde2 import Spde2Error
from spde2.paper import PAPER_CASES
from spde2.workflow import config as configuration
from spde2.workflow import downloads, figures, triggers
from spde2.workflow.resources import Sizes

# In an installed package this is not the working directory.
HOME = Path(workflow.basedir)
ENV = str(HOME / "envs" / "environment.yaml")
CAPTIONS = HOME / "workflow" / "report"


def read_config():
    # Snakemake's own reader takes 14:07 for 847, and stops at a file saved as UTF-16.
    given = workflow.config_settings
    base = Path("config.yaml") if Path("config.yaml").exists() else HOME / "config.yaml"
    files = given.configfiles if given.replace_workflow_config else [base, *given.configfiles]
    schema = HOME / "workflow" / "schemas" / "config.schema.yaml"
    try:
        checked = configuration.load(files, given.config, schema)
        return checked, configuration.cases(checked)
    except Spde2Error as error:
        sys.exit(f"spde2: config: {error}")


CHECKED, CASES = read_config()
config.clear()
config.update(CHECKED)

SIZES = Sizes(CASES)
memory, minutes = SIZES.memory, SIZES.minutes
FORMATS = ("png", "pdf")
# The cases whose skipping this run has announced, and why.
SKIPPED = {}


def cases_where(test):
    """A wildcard constraint that matches the names of the cases that pass `test`."""
    return "|".join(re.escape(name) for name, case in CASES.items() if test(case)) or "(?!)"


wildcard_constraints:
    case=cases_where(lambda case: True),
    model="|".join(configuration.MODELS),


def library(script):
    """A param that changes with the library files that `script` imports, and so reruns it."""
    return lambda wildcards: triggers.library_digest(HOME / "workflow" / "scripts" / script)


def setting(key):
    """A param that holds one key of the job's case."""
    return lambda wildcards: CASES[wildcards.case].get(key)


def fit_settings(wildcards):
    return configuration.fit_settings(CASES[wildcards.case], wildcards.model)


@cache
def skipped():
    """The cases whose scans cannot be had, and why. Only a run that executes asks the bucket."""
    executing = workflow.is_main_process and workflow.execution_settings and not workflow.dryrun
    reasons = {}
    for name, case in CASES.items():
        if "goes" not in case or "synthetic" in case["goes"]:
            continue
        if downloads.is_fetched(case["goes"]):
            continue
        if config["offline"]:
            SKIPPED[name] = reasons[name] = "offline is true"
        elif not workflow.dryrun:
            # A cluster job, or --report, goes by what the executing run has fetched.
            outage = downloads.outage(case["goes"]) if executing else "it has not been downloaded"
            if outage:
                SKIPPED[name], reasons[name] = outage, "the GOES bucket could not be reached"
    announce_skipped()
    return reasons


def announce_skipped():
    for name, reason in SKIPPED.items() if workflow.is_main_process else ():
        logger.warning(f"Skipped {name} ({reason}). The next run with a network picks it up.")


def available():
    return {name: case for name, case in CASES.items() if name not in skipped()}


def case_files(name):
    """A case's numerical results."""
    case = CASES[name]
    files = ["cube.nc", "detection.json", "detection.nc"]
    files += expand("{model}/{file}", model=case["models"], file=["params.json", "states.nc"])
    files += ["truth.nc"] if "simulate" in case else ["scores.csv"]
    files += ["scans.json"] if "goes" in case else []
    return [f"results/{name}/{file}" for file in files]


def all_results(wildcards):
    files = []
    for name, case in available().items():
        files += case_files(name)
        for figure in figures.captions(case):
            files += [f"results/figures/{name}_{figure}.{ending}" for ending in FORMATS]
    return files


def figure_files(name, caption):
    """A figure's two outputs, the first marked for `snakemake --report`."""
    stem = f"results/figures/{{case}}_{name}"
    marked = report(
        f"{stem}.png",
        caption=str(CAPTIONS / f"{caption}.rst"),
        category="{case}",
        labels={"figure": name},
    )
    return [marked, f"{stem}.pdf"]


def paper_figure_files(kind):
    return {name: figure_files(name, f"{kind}_{name}") for name in figures.PAPER_FIGURES[kind]}


def has_figures(case, kind):
    return "figures" in case and configuration.kind(case) == kind


def caption_texts(wildcards):
    """{case: {figure: caption}}, for the cases of this run."""
    read = lambda file: " ".join((CAPTIONS / f"{file}.rst").read_text(encoding="utf-8").split())
    return {
        name: {figure: read(file) for figure, file in figures.captions(case).items()}
        for name, case in available().items()
    }


def paper_cases():
    return {name: case for name, case in available().items() if name in PAPER_CASES}
