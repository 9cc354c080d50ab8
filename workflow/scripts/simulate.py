from typing import TYPE_CHECKING

from spde2.data.netcdf import time_slices, write_chunks, write_cube
from spde2.data.simulate import simulate
from spde2.workflow.job import job, provenance

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    settings = snakemake.params.simulate
    run = simulate({"simulate": settings})
    recorded = provenance(source_config=settings)
    write_cube(run.observed.assign_attrs(recorded), snakemake.output.cube)
    # Single precision is ample for scoring, at half the disk.
    truth = (
        run[["field", "rate"]].isel(time=part).astype("float32") for part in time_slices(run.field)
    )
    write_chunks(snakemake.output.truth, truth, "time", recorded)
