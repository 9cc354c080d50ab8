from typing import TYPE_CHECKING

from spde2.data.netcdf import read_cube
from spde2.paper.fitting import fit_case
from spde2.workflow.job import job

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    fit = fit_case(
        read_cube(snakemake.input.cube), snakemake.wildcards.model, snakemake.params.case
    )
    fit.save(snakemake.output.params)
    print(fit.info["message"])
