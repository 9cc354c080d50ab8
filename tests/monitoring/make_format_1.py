"""How the checkpoints in format_1/ were made: cd tests && python -m monitoring.make_format_1

Once released they are never made again, since every later version must continue them.
"""

import shutil
from pathlib import Path

import spde2
from detection.scenes import scene

FOLDER = Path(__file__).parent / "format_1"
FITS = {
    "exact": {"periodic": True, "noise": "uniform"},
    "adaptive": {"periodic": True, "noise": "adaptive"},
    "transport": {"model": "transport", "max_iterations": 1},
}

if __name__ == "__main__":
    cube = scene(32, (12, 12), [((3, 8), 18, 1.5), ((9, 2), 27, 1.5)])
    shutil.rmtree(FOLDER, ignore_errors=True)
    for name, options in FITS.items():
        with spde2.Monitor(spde2.fit(cube[:15], **options), FOLDER / name, start=15) as monitor:
            monitor.update(cube[:20])
        (FOLDER / name / ".lock").unlink(missing_ok=True)
    cube[20:].to_netcdf(FOLDER / "later.nc")
