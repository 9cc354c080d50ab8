from typing import TYPE_CHECKING

from spde2.data.netcdf import open_states, read_cube
from spde2.plots import style
from spde2.plots.paper import advection
from spde2.workflow.job import job

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    states = {
        model: open_states(snakemake.input[model]) for model in ("second_order", "conventional")
    }
    cube, params = read_cube(snakemake.input.cube), snakemake.params
    for name, figure in advection.figures(cube, states, params.simulate, params.figures):
        style.save(figure, snakemake.output[name])
