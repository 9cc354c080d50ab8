"""Write sample files of the current format, from synthetic data, into the folder given.

    PYTHONPATH=tests python tests/formats/make_fixtures.py tests/formats/version_N

Run it once for each new format version. A released version's files are never written again.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import media
import networks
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
OF_WAVES = {
    "operator": {"operator": "fractional", "periodic": True},
    "medium": {"medium": True},
    "phases": {"model": "wave", "medium": True},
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
    hours, rng = pd.date_range("2020-01-01", periods=60, freq="h"), np.random.default_rng(0)
    stations = networks.weather(8, times=hours, elevation=("station", rng.uniform(0, 900, 8)))
    stations += np.sin(np.arange(60) * np.pi / 12)[:, None] * rng.uniform(0, 4, 8)
    write_cube(stations, folder / "stations.nc")
    fit = spde2.fit(stations, scale="sqrt", covariates=["elevation", "daily_cycle"])
    fit.save(folder / "stations" / "params.json")
    fit.smooth(stations, out=folder / "stations" / "states.nc", precision="single").close()
    waves = media.record(media.lens, (48,), 128, margin=10, damping=0.005).observed
    write_cube(waves, folder / "waves.nc")
    for name, options in OF_WAVES.items():
        fit = spde2.fit(waves, **options)
        fit.save(folder / name / "params.json")
        fit.filter(waves[:12], out=folder / name / "states.nc", precision="single").close()
        if fit.fitted.medium:
            fit.speed_map().to_netcdf(folder / name / "speed_map.nc")
