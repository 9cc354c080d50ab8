from typing import TYPE_CHECKING

import pandas as pd

from spde2.data.netcdf import read_cube
from spde2.plots import style, views
from spde2.plots.skill import skill
from spde2.support.atomic import write_text
from spde2.verification import combine
from spde2.workflow.job import job

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    scores = combine(map(pd.read_csv, snakemake.input.scores))
    synthetic = views.is_synthetic(read_cube(snakemake.input.cube))
    write_text(snakemake.output.scores, scores.assign(synthetic=synthetic).to_csv(index=False))
    style.save(skill(scores, snakemake.wildcards.case, synthetic), snakemake.output.figure)
