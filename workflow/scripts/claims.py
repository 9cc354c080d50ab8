from pathlib import Path
from typing import TYPE_CHECKING

from spde2.paper.claims import table
from spde2.support.atomic import write_text
from spde2.workflow.job import job

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    claims = table(
        Path(snakemake.output.claims).parent, snakemake.params.cases, snakemake.params.skipped
    )
    write_text(snakemake.output.claims, claims.to_csv(index=False))
