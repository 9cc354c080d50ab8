from typing import TYPE_CHECKING

from spde2.support.atomic import write_text
from spde2.workflow.job import job
from spde2.workflow.scans import make_up

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    write_text(snakemake.output.scans, make_up(snakemake.params.goes, snakemake.output.folder))
