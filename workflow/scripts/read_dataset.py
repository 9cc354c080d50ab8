from typing import TYPE_CHECKING

from spde2.data.inputs import open_cube
from spde2.data.netcdf import write_cube
from spde2.workflow.job import job, provenance

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    settings = snakemake.params.dataset
    options = {key: value for key, value in settings.items() if key != "path"}
    cube = open_cube(settings["path"], **options)
    write_cube(cube.assign_attrs(provenance(source_config=settings)), snakemake.output.cube)
