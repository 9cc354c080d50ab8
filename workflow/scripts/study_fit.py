from typing import TYPE_CHECKING

from spde2.study.fitting import fit_model
from spde2.workflow.job import job

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    fit = fit_model(
        snakemake.params.case, snakemake.wildcards.method, int(snakemake.wildcards.seed)
    )
    fit.save(snakemake.output.params)
    print(fit.info["message"])
