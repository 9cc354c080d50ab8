import json
from pathlib import Path
from typing import TYPE_CHECKING

from spde2.data.netcdf import open_states, read_cube
from spde2.plots import style
from spde2.plots.paper import wave
from spde2.workflow.job import job

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    files, settings = snakemake.input, snakemake.params.simulate
    cube, field, charts = (
        read_cube(files.cube),
        open_states(files.states).field,
        open_states(files.charts),
    )
    found = json.loads(Path(files.summary).read_text(encoding="utf-8"))["methods"]["paper"]
    style.save(wave.panels(cube, field, charts, settings), snakemake.output.panels)
    style.save(wave.detection(field, charts, found, settings), snakemake.output.detection)
