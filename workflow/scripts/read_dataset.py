from typing import TYPE_CHECKING

from spde2.data.inputs import find_files, open_cube
from spde2.data.inputs.masks import with_mask
from spde2.data.inputs.winds import with_winds
from spde2.data.netcdf import write_cube
from spde2.data.network import is_network
from spde2.errors import Spde2Error
from spde2.workflow.job import job, provenance

if TYPE_CHECKING:
    from snakemake.iocontainers import snakemake

with job(snakemake):
    settings = snakemake.params.dataset
    options = {key: value for key, value in settings.items() if key != "path"}
    cube = open_cube(settings["path"], **options)
    if is_network(cube) and not snakemake.params.network:
        raise Spde2Error("the files hold stations: add `stations: true` to this dataset")
    if snakemake.params.network and not is_network(cube):
        raise Spde2Error("the files hold a grid: remove `stations` from this dataset")
    if mask := snakemake.params.mask:
        file = find_files(mask["path"])[0] if "path" in mask else None
        files = find_files(settings["path"])
        cube = with_mask(cube, files, file, mask.get("variable"), mask.get("invert", False))
    if wind := snakemake.params.wind:
        cube = with_winds(cube, wind["path"], wind.get("variables"), level=wind.get("level"))
    write_cube(cube.assign_attrs(provenance(source_config=settings)), snakemake.output.cube)
