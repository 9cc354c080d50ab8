"""Which cases can have their scans in this run, and the record of those already fetched."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from spde2.data.goes.bucket import Bucket, BucketUnreachable

CACHE = Path("results/downloads")

_SCHEDULE_KEYS = ("satellite", "day", "start", "hours", "cadence_minutes", "timezone")


def schedule(goes: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that decide which scans are needed. The place is not among them."""
    return {key: goes[key] for key in _SCHEDULE_KEYS}


def record_path(goes: Mapping[str, Any]) -> Path:
    """Where the list of a schedule's scans is kept, out of reach of Snakemake's clean-ups."""
    digest = hashlib.sha256(json.dumps(schedule(goes)).encode()).hexdigest()[:16]
    return CACHE / f"{digest}.json"


def is_fetched(goes: Mapping[str, Any]) -> bool:
    """Whether an earlier run fetched all of this schedule's scans, and they are still here."""
    record = record_path(goes)
    if not record.is_file():
        return False
    files = json.loads(record.read_text(encoding="utf-8"))["files"]
    return all(Path(file).is_file() for file in files if file)


def outage(goes: Mapping[str, Any]) -> str | None:
    """Ask the bucket, for a few seconds at most. What went wrong, or None if it answered."""
    try:
        Bucket(satellite=goes["satellite"], cache=CACHE).probe()
    except BucketUnreachable as error:
        return str(error)
    return None
