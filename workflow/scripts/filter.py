from typing import TYPE_CHECKING

from spde2.api import load
from spde2.data.netcdf import read_cube
from spde2.workflow.job import job, provenance

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    cube = read_cube(snakemake.input.cube)
    recorded = provenance(fit_config=snakemake.params.case)
    recorded["source_config"] = cube.attrs["source_config"]
    load(snakemake.input.params).filter(cube, out=snakemake.output.states, attrs=recorded)
