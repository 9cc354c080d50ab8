import json
from pathlib import Path
from typing import TYPE_CHECKING

from spde2.plots.study import delay_curves, rate_errors
from spde2.plots.style import save
from spde2.study import summary
from spde2.support.atomic import write_text
from spde2.workflow.job import job

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    trials = [json.loads(Path(path).read_text(encoding="utf-8")) for path in snakemake.input]
    names = ("curves", "comparisons", "alarms", "rates", "speeds", "fits")
    tables = {name: getattr(summary, name)(trials) for name in names}
    for name, table in tables.items():
        text = table.assign(synthetic=True).to_csv(index=False, float_format="%.6g")
        write_text(snakemake.output[name], text)
    save(delay_curves(tables["curves"]), snakemake.output.delay)
    save(rate_errors(tables["rates"]), snakemake.output.rate)
