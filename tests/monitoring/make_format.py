"""Write checkpoints of the current format: cd tests && python -m monitoring.make_format

Once released they are never made again, since every later version must continue them. The
frames that follow are format_1/later.nc.
"""

from pathlib import Path

import spde2
from detection.scenes import scene
from spde2.monitoring.store import FORMAT_VERSION

FOLDER = Path(__file__).parent / f"format_{FORMAT_VERSION}"
FITS = {
    "exact": {"periodic": True, "noise": "uniform", "sources": True},
    "adaptive": {"periodic": True, "noise": "adaptive"},
    "transport": {"model": "transport", "sources": True},
}

if __name__ == "__main__":
    cube = scene(32, (12, 12), [((3, 8), 18, 1.5), ((9, 2), 27, 1.5)])
    FOLDER.mkdir()
    for name, options in FITS.items():
        fit = spde2.fit(cube[:15], **options)
        with spde2.Monitor(fit, FOLDER / name, start=15, forecast=1) as monitor:
            monitor.update(cube[:20])
        for other in (".lock", "forecast.nc"):
            (FOLDER / name / other).unlink(missing_ok=True)
