import json
from typing import TYPE_CHECKING

from spde2.api import load
from spde2.study.trial import run_trial
from spde2.support.atomic import write_text
from spde2.workflow.job import job

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    names = snakemake.wildcards
    fit = load(snakemake.input[0]) if snakemake.input else None
    trial = run_trial(snakemake.params.case, fit, int(names.seed), float(names.amplitude))
    record = {"format_version": 1, "case": names.case, "model": names.method, **trial}
    write_text(snakemake.output.trial, json.dumps(record))
