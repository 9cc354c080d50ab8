from typing import TYPE_CHECKING

from spde2.data.netcdf import open_states, read_cube
from spde2.plots import style
from spde2.plots.dataset import field_and_rate
from spde2.workflow.job import job

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    cube, states = read_cube(snakemake.input.cube), open_states(snakemake.input.states)
    title = f"{snakemake.wildcards.case}: the {style.MODEL_NAMES[snakemake.wildcards.model]} model"
    style.save(field_and_rate(cube, states, title), snakemake.output)
