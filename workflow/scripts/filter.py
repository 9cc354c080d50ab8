from typing import TYPE_CHECKING

from spde2.api import load
from spde2.data.netcdf import read_cube
from spde2.workflow.job import job, provenance

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    cube = read_cube(snakemake.input.cube)
    recorded = provenance(fit_config=snakemake.params.case)
    recorded["source_config"] = cube.attrs["source_config"]
    options = snakemake.params.case["models"][snakemake.wildcards.model]
    fit = load(snakemake.input.params, operator=options.get("operator"))
    arguments = (cube, snakemake.output.states, recorded, snakemake.params.precision)
    if smooth := snakemake.params.smooth:
        # `exact` is for the models that have an exact smoother.
        free = smooth is True or not fit.fitted.model.solvable
        fit.smooth(*arguments, method="auto" if free else smooth)
    else:
        fit.filter(*arguments)
