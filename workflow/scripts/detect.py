import json
from typing import TYPE_CHECKING

from spde2.api import load

from spde2.atomic import write_text
from spde2.data.netcdf import read_cube, write_chunks
from spde2.paper.watching import charts, summary, watch
from spde2.verification import training_frames
from spde2.workflow.job import job

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    cube, params = read_cube(snakemake.input.cube), snakemake.params
    start = params.train or training_frames(cube)
    found = watch(load(snakemake.input.params), cube, start, params.detect, params.times)
    record = {"model": params.detect["model"], **summary(found, params.simulate)}
    write_text(snakemake.output.summary, json.dumps(record, indent=2))
    write_chunks(snakemake.output.charts, [charts(found)], str(cube.dims[0]), {})
