import json
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import yaml

from spde2.report.paper import write_paper_report
from spde2.report.sections import section, seeds
from spde2.support.atomic import write_text
from spde2.workflow.job import job, versions

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    params, results = snakemake.params, Path(snakemake.output.page).parent
    record = {"versions": versions(), "seeds": seeds(params.cases), "cases": params.cases}
    stamped = {"format_version": 1, **record, "skipped": params.skipped}
    write_text(snakemake.output.provenance, json.dumps(stamped, indent=2))
    write_paper_report(
        snakemake.output.page,
        claims=pd.read_csv(snakemake.input.claims, keep_default_na=False),
        sections=[
            section(results, name, case, params.captions[name])
            for name, case in params.cases.items()
        ],
        skipped=params.skipped,
        provenance={
            name: yaml.safe_dump(part, sort_keys=False, default_flow_style=None, allow_unicode=True)
            for name, part in record.items()
        },
    )
