"""The checked config, and the few functions that rules share."""

import re
import sys
from pathlib import Path

from spde2 import Spde2Error
from spde2.paper import PAPER_CASES
from spde2.workflow import config as configuration
from spde2.workflow import downloads, outputs, triggers
from spde2.workflow.resources import Sizes

# In an installed package this is not the working directory, and in a module not `workflow.basedir`.
HOME = Path(str(workflow.current_basedir)).parents[1]
ENV = str(HOME / "envs" / "environment.yaml")
CAPTIONS = HOME / "workflow" / "report"
IS_MODULE = workflow.modifier.base_snakefile is not None


def config_layers():
    """The files to merge, and the settings that go on top of them."""
    if IS_MODULE:
        given = {key: config[key] for key in configuration.KEYS if key in config}
        return [] if {"cases", "datasets"} & set(given) else [HOME / "config.yaml"], given
    # Snakemake's own reader takes 14:07 for 847, and stops at a file saved as UTF-16.
    given = workflow.config_settings
    base = Path("config.yaml") if Path("config.yaml").exists() else HOME / "config.yaml"
    files = given.configfiles if given.replace_workflow_config else [base, *given.configfiles]
    return files, given.config


def read_config():
    if not HOME.is_dir():
        sys.exit("spde2: a module's snakefile must be a local path: clone the repository")
    schema = HOME / "workflow" / "schemas" / "config.schema.yaml"
    try:
        checked = configuration.load(*config_layers(), schema)
        return checked, configuration.cases(checked)
    except Spde2Error as error:
        sys.exit(f"spde2: config: {error}")


CHECKED, CASES = read_config()
if IS_MODULE:
    config = {}  # the one given belongs to the including workflow
config.clear()
config.update(CHECKED)

PRECISION = config.get("precision", "single")
SIZES = Sizes(CASES)
memory, minutes = SIZES.memory, SIZES.minutes
RUN = downloads.Availability(CASES, config["offline"], workflow)


def cases_where(test):
    """A wildcard constraint that matches the names of the cases that pass `test`."""
    return "|".join(re.escape(name) for name, case in CASES.items() if test(case)) or "(?!)"


wildcard_constraints:
    case=cases_where(lambda case: True),
    model="|".join(configuration.MODELS),


def library(script):
    """A param that changes with `script` and the library files that it imports, and so reruns it."""
    return lambda wildcards: triggers.library_digest(HOME / "workflow" / "scripts" / script)


def setting(key):
    """A param that holds one key of the job's case."""
    return lambda wildcards: CASES[wildcards.case].get(key)


def wind_files(wildcards):
    return local(CASES[wildcards.case].get("wind", {}).get("path", []))


def operator_files(wildcards):
    """The user's own operator of the job's model, or else those of all the case's models."""
    case = CASES[wildcards.case]
    models = [wildcards.model] if "model" in wildcards.keys() else case["models"]
    return local(configuration.operator_files(case, models))


def all_operator_files(wildcards):
    cases = RUN.included().values()
    return local([path for c in cases for path in configuration.operator_files(c, c["models"])])


def operators(wildcards):
    """A param that holds what each model of the job's case names as its operator."""
    models = CASES[wildcards.case]["models"]
    return {model: each["operator"] for model, each in models.items() if "operator" in each}


def watching_fit(wildcards, model):
    file = "params.json" if "train" in CASES[wildcards.case] else "holdout_params.json"
    return f"results/{wildcards.case}/{model}/{file}"


def fit_settings(wildcards):
    return configuration.fit_settings(CASES[wildcards.case], wildcards.model)


def all_results(wildcards):
    return [path for entry in RUN.included().items() for path in outputs.everything(*entry)]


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
    return {name: figure_files(name, f"{kind}_{name}") for name in outputs.PAPER_FIGURES[kind]}
