from typing import TYPE_CHECKING

from spde2.data.netcdf import open_states, read_cube
from spde2.plots import style
from spde2.plots.dataset import growth_and_flow
from spde2.plots.paper import smoke
from spde2.workflow.job import job

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    cube, states = read_cube(snakemake.input.cube), open_states(snakemake.input.states)
    params = snakemake.params
    if params.goes:
        figure = smoke.flow(smoke.Scene(cube, params.goes, params.figures or {}), states)
    else:
        figure = growth_and_flow(states, f"{snakemake.wildcards.case}: the transport model", cube)
    style.save(figure, snakemake.output)
