from typing import TYPE_CHECKING

from spde2.data.netcdf import time_slices, write_chunks, write_cube
from spde2.data.simulate import simulate
from spde2.workflow.job import job, provenance

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    settings, precision = snakemake.params.simulate, snakemake.params.precision
    run = simulate({"simulate": settings})
    recorded = provenance(source_config=settings)
    write_cube(run.observed.assign_attrs(recorded), snakemake.output.cube, precision)
    truth = (run[["field", "rate"]].isel(time=part) for part in time_slices(run.field))
    # Five digits of the truth are ample for scoring.
    write_chunks(snakemake.output.truth, truth, "time", recorded, precision, lambda name: True)
