from typing import TYPE_CHECKING

from spde2.data.netcdf import open_states
from spde2.paper.series import local_times
from spde2.plots import style
from spde2.plots.dataset import growth_and_flow
from spde2.workflow.job import job

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    states, title = (
        open_states(snakemake.input.states),
        f"{snakemake.wildcards.case}: the transport model",
    )
    if snakemake.params.goes:
        local = local_times(states.time, snakemake.params.goes)
        states = states.assign_coords(time=local.tz_localize(None))
        title += f", times in {local[0]:%Z}"
    style.save(growth_and_flow(states, title), snakemake.output)
