"""Which cases can have their scans in this run, and the record of those already fetched."""

import hashlib
import json
import sys
from collections.abc import Container, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from spde2.data.goes.bucket import Bucket, BucketUnreachable

CACHE = Path("results/downloads")

_OFFLINE = "offline is true"
_SCHEDULE_KEYS = ("satellite", "day", "start", "hours", "cadence_minutes", "timezone")
_PRODUCT_KEYS = ("product", "band")


def schedule(goes: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that decide which scans are needed. The place is not among them."""
    return {key: goes[key] for key in (*_SCHEDULE_KEYS, *_PRODUCT_KEYS) if key in goes}


def bucket(goes: Mapping[str, Any]) -> Bucket:
    """Where a case's scans come from."""
    choices = {key: goes[key] for key in _PRODUCT_KEYS if key in goes}
    return Bucket(goes["satellite"], CACHE, **choices)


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


class Availability:
    """Which cases a run includes, decided once, when first asked.

    `workflow` is Snakemake's. Only a run that executes asks the bucket: a dry run assumes that
    it will answer, and a cluster job or `--report` goes by what has been fetched.
    """

    def __init__(self, cases: Mapping[str, Any], offline: bool, workflow: Any) -> None:
        self._cases, self._offline, self._workflow = cases, offline, workflow
        self._details: dict[str, str] = {}

    @cached_property
    def skipped(self) -> dict[str, str]:
        """Each case whose scans cannot be had, and why, in words that are the same in every job."""
        for name, case in self._cases.items():
            if "goes" in case and (detail := self._obstacle(case["goes"])):
                self._details[name] = detail
        self.announce()
        reason = _OFFLINE if self._offline else "the GOES bucket could not be reached"
        return dict.fromkeys(self._details, reason)

    def included(self, names: Container[str] | None = None) -> dict[str, Any]:
        """The cases that run; with `names`, only those among them."""
        wanted = [name for name in self._cases if names is None or name in names]
        return {name: self._cases[name] for name in wanted if name not in self.skipped}

    def announce(self) -> None:
        """Tell the user what has been found to be skipped."""
        for name, detail in self._details.items() if self._workflow.is_main_process else ():
            message = f"Skipped {name} ({detail}). The next run with a network picks it up."
            print(message, file=sys.stderr)

    def _obstacle(self, goes: Mapping[str, Any]) -> str | None:
        if "synthetic" in goes or is_fetched(goes):
            return None
        if self._offline:
            return _OFFLINE
        if self._workflow.dryrun:
            return None
        if not (self._workflow.is_main_process and self._workflow.execution_settings):
            return "it has not been downloaded"
        try:
            bucket(goes).probe()
        except BucketUnreachable as error:
            return str(error)
        return None
