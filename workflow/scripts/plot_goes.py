from typing import TYPE_CHECKING

from spde2.data.netcdf import open_states, read_cube
from spde2.plots import style
from spde2.plots.paper import smoke
from spde2.workflow.job import job

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    files, params = snakemake.input, snakemake.params
    states = {model: open_states(files[model]) for model in ("second_order", "conventional")}
    scene = smoke.Scene(read_cube(files.cube), params.goes, params.figures)
    for name, figure in smoke.figures(scene, read_cube(files.overview), states):
        style.save(figure, snakemake.output[name])
