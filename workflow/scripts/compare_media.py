from pathlib import Path
from typing import TYPE_CHECKING

from spde2.paper.media import comparison
from spde2.support.atomic import write_text
from spde2.workflow.job import job

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    path = Path(snakemake.output.table)
    table = comparison(path.parent, dict(snakemake.params.items())).assign(synthetic=True)
    write_text(path, table.to_csv(index=False, float_format="%.6g"))
