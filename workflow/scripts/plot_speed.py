from typing import TYPE_CHECKING

from spde2.analysis import speeds
from spde2.api import load
from spde2.data.netcdf import read_cube
from spde2.data.simulate.wave import wave_speed
from spde2.plots import medium, style, views
from spde2.workflow.job import job

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    cube, settings = read_cube(snakemake.input.cube), snakemake.params.simulate
    found, caveat = speeds.mapped(load(snakemake.input.params), cube)
    truth = wave_speed(settings) if settings and settings["equation"] == "wave" else None
    title = f"{snakemake.wildcards.case}: the {views.model_name(snakemake.wildcards.model)} model"
    figure = medium.speed_map(found, title, caveat, views.is_synthetic(cube), truth)
    style.save(figure, snakemake.output)
