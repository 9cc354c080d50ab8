"""Write sample files of the current format, from synthetic data, into the folder given.

    PYTHONPATH=tests python tests/formats/make_fixtures.py tests/formats/version_N

Run it once for each new format version. A released version's files are never written again.
"""

import sys
from pathlib import Path

import numpy as np

import spde2
from spde2.data.netcdf import write_cube
from synthetic_plume import plume

# Between them, these hold every optional part of the formats.
CASES = {
    "second_order": {"periodic": True, "noise": "coloured", "viscoelastic": True, "sources": True},
    "conventional": {"periodic": True, "noise": "uniform", "growth": "ar1", "scheme": "euler"},
    "first_order": {"periodic": True, "noise": "uniform", "spectrum": "matern", "modes": 3},
    "transport": {"sources": True, "covariates": ["daily_cycle"], "mask": np.tri(9, 10, 6)},
}
WITH_STATES = ("second_order", "transport")

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    cube = plume(16, (9, 10))
    write_cube(cube, folder / "cube.nc")
    for model, options in CASES.items():
        fit = spde2.fit(cube, model, bounds=(-1, None), **options)
        fit.save(folder / model / "params.json")
        if model in WITH_STATES:
            fit.filter(cube, out=folder / model / "states.nc", precision="single").close()
