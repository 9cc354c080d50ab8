import json
from typing import TYPE_CHECKING

from spde2.api import load
from spde2.data.netcdf import read_cube, write_chunks
from spde2.errors import Spde2Error
from spde2.paper.watching import charts, summary, unwatched, watch
from spde2.support.atomic import write_text
from spde2.verification import training_frames
from spde2.workflow.job import job

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    cube, params = read_cube(snakemake.input.cube), snakemake.params
    start = params.train or training_frames(cube)
    models = [params.detect["model"], *params.detect.get("beside", ())]
    fit, *others = (
        load(path, operator=params.operators.get(model))
        for model, path in zip(
            models, [snakemake.input.params, *snakemake.input.beside], strict=True
        )
    )
    try:
        found = watch(fit, cube, start, params.detect, params.times)
        record, series = summary(found, params.simulate), charts(found)
        record["beside"] = {
            model: summary(watch(other, cube, start, params.detect, []), params.simulate)
            for model, other in zip(models[1:], others, strict=True)
        }
    except Spde2Error as reason:
        # A short or clouded record still has states and figures worth a report.
        if params.simulate:
            raise
        print(f"not run: {reason}")
        record, series = unwatched(str(reason), cube)
    record["model"] = params.detect["model"]
    write_text(snakemake.output.summary, json.dumps(record, indent=2))
    write_chunks(snakemake.output.charts, [series], str(cube.dims[0]), {})
