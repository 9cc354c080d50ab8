from typing import TYPE_CHECKING

from spde2.data.inputs.winds import with_winds
from spde2.data.netcdf import write_cube
from spde2.workflow.job import job, provenance
from spde2.workflow.scans import cut

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    settings = snakemake.params.goes
    cube, overview = cut(settings, snakemake.input.scans)
    if wind := snakemake.params.wind:
        cube = with_winds(cube, wind["path"], wind.get("variables"), level=wind.get("level"))
    write_cube(cube.assign_attrs(provenance(source_config=settings)), snakemake.output.cube)
    write_cube(overview, snakemake.output.overview)
