"""From a case's `goes` settings to scans on disk, and from those to its cube.

Both sources of scans are described by the same JSON text: `files`, with null for a missing scan.
"""

import json
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from spde2.data import goes
from spde2.data.goes import products
from spde2.data.goes.bucket import BucketUnreachable
from spde2.errors import Spde2Error
from spde2.paper.series import moment
from spde2.support.atomic import write_text
from spde2.workflow import downloads
from spde2.workflow.consistency import goes_frames

Settings = Mapping[str, Any]

_FORMAT_VERSION = 1
# The overview shows this much of the scene, or more if the window needs it.
_SCENE = (200, 260)
_log = logging.getLogger(__name__)


def frame_times(settings: Settings) -> np.ndarray:
    """The case's frame times, in UTC."""
    keys = ("day", "start", "cadence_minutes", "timezone")
    return goes.frame_times(frames=goes_frames(settings), **{key: settings[key] for key in keys})


def download(settings: Settings, offline: bool) -> str:
    """Fetch the scans. Without a network, those of an earlier run serve if they are all here."""
    record, times = downloads.record_path(settings), frame_times(settings)
    try:
        if offline:
            raise Spde2Error(
                "offline is true, and the scans have not been downloaded: set it false"
            )
        bucket = downloads.bucket(settings)
        paths = bucket.fetch(times)
        starts = np.array([scan.start for scan in bucket.scans(times[0], times[-1])], "M8[s]")
        gaps = np.diff(starts) / np.timedelta64(1, "m")
        interval = float(np.median(gaps)) if gaps.size else None
        write_text(record, _describe(paths, minutes_between_files=interval))
    except Spde2Error as error:
        if not (
            (offline or isinstance(error, BucketUnreachable)) and downloads.is_fetched(settings)
        ):
            raise
        _log.info("no network: using the scans of an earlier run")
    return record.read_text(encoding="utf-8")


def make_up(settings: Settings, folder: str) -> str:
    """Write the synthetic plume's scans into `folder`."""
    paths = goes.write_demo(
        folder,
        frame_times(settings),
        settings["longitude"],
        settings["latitude"],
        satellite=settings["satellite"],
        seed=settings["synthetic"]["seed"],
        onset=moment(settings, settings["synthetic"]["onset"]),
        shape=_scene(settings),
    )
    return _describe(paths)


def cut(settings: Settings, description: str) -> tuple[xr.DataArray, xr.DataArray]:
    """The window's cube and one wider frame, from the scans that the file `description` lists."""
    files = json.loads(Path(description).read_text(encoding="utf-8"))["files"]
    paths = [Path(file) if file else None for file in files]
    # A scan that was fetched and has since been deleted must not pass for one that was never taken.
    if gone := [path for path in paths if path and not path.is_file()]:
        raise Spde2Error(f"{gone[0]} has been deleted: delete {description} too, and run again")
    place, quality = (settings["longitude"], settings["latitude"]), settings.get("quality", "low")
    product = settings.get("product", products.DEFAULT_PRODUCT)
    variable = products.variable_for(product, settings.get("band"), settings.get("variable"))
    cube = goes.crop(paths, frame_times(settings), *place, settings["window"], variable, quality)
    if not settings.get("quality_weights", False):
        cube = cube.drop_vars("relative_noise", errors="ignore")
    return cube, goes.overview(paths, *place, _scene(settings), variable, quality)


def _scene(settings: Settings) -> tuple[int, int]:
    rows, columns = np.maximum(_SCENE, np.add(settings["window"], 20)).tolist()
    return rows, columns


def _describe(paths: Sequence[Path | None], **facts: Any) -> str:
    files = [path and Path(path).as_posix() for path in paths]
    return json.dumps({"format_version": _FORMAT_VERSION, "files": files, **facts}, indent=2)
