from pathlib import Path
from typing import TYPE_CHECKING

from spde2.analysis.network.run import perform
from spde2.analysis.request import Request
from spde2.analyzing import Analysis
from spde2.data.netcdf import read_cube
from spde2.data.network import canonical
from spde2.plots import style
from spde2.plots.overview import overview
from spde2.support.stages import Progress
from spde2.workflow.job import job, provenance

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    network, params = canonical(read_cube(snakemake.input.cube)), snakemake.params
    request = Request(smooth=bool(params.smooth), precision=params.precision)
    recorded = provenance(fit_config=params.models)
    recorded["source_config"] = network.attrs["source_config"]
    outcome = perform(network, request, Progress(), models=params.models)
    Analysis(**vars(outcome), attrs=recorded).save(Path(snakemake.output.page).parent)
    style.save(overview(outcome), snakemake.output.figure)
