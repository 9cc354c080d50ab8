"""What a source of frames must do, and the loop that keeps asking it."""

import logging
import time
from collections.abc import Callable, Iterator
from typing import Protocol

import xarray as xr

from spde2.data.goes.bucket import BucketUnreachable

log = logging.getLogger(__name__)

Arrival = tuple[str, xr.DataArray]  # a file's name and its frames

PATIENCE = 15.0  # seconds for which a file that cannot be read holds back the later ones
_RETRY = 0.25  # seconds between polls while a feed is waiting for a file


class Feed(Protocol):
    interval: float  # seconds between polls
    waiting: bool  # whether the last poll left something that it expects to hand over soon

    def poll(self, after: float | None) -> Iterator[Arrival]:
        """What has arrived and is later than `after` (as `time_values`), oldest first."""


def arrivals(feed: Feed, after: Callable[[], float | None], once: bool) -> Iterator[Arrival]:
    """Poll for ever, through outages; or, `once`, until all that is there has been handed over."""
    down = False
    while True:
        try:
            yield from feed.poll(after())
        except BucketUnreachable as error:
            if once:
                raise
            if not down:
                log.warning("outage, still trying: %s", error)
            down = True
        else:
            if down:
                log.warning("the outage is over")
            down = False
            if once and not feed.waiting:
                return
        time.sleep(min(feed.interval, _RETRY) if feed.waiting and not down else feed.interval)
