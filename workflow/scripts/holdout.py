from typing import TYPE_CHECKING

from spde2.data.netcdf import read_cube
from spde2.paper.fitting import fit_case
from spde2.support.atomic import write_text
from spde2.verification import training_frames, verify
from spde2.workflow.job import job

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    cube, model = read_cube(snakemake.input.cube), snakemake.wildcards.model
    fit = fit_case(cube, model, {"train": training_frames(cube), **snakemake.params.case})
    fit.save(snakemake.output.params)
    write_text(snakemake.output.scores, verify({model: fit}, cube).to_csv(index=False))
