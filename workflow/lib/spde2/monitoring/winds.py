"""A weather model's winds for frames as they arrive."""

import logging
from collections.abc import Iterator, Sequence

from spde2.data.inputs.files import Paths
from spde2.data.inputs.winds import with_winds
from spde2.errors import Spde2Error
from spde2.monitoring.feed import Arrival, Feed

log = logging.getLogger(__name__)


class WindyFeed:
    """A feed whose frames pass through `with_winds`.

    The winds' files are read for each arrival, since newer runs replace them. Winds that have never
    fitted the frames are an error. Later, they may be late, and the frames go on without them.
    """

    def __init__(
        self, feed: Feed, paths: Paths, variables: Sequence[str] | None, level: float | None
    ) -> None:
        self._feed, self._paths, self._variables, self._level = feed, paths, variables, level
        self.interval, self.waiting = feed.interval, feed.waiting
        self._fitted: bool | None = None  # whether the last arrival had winds

    def poll(self, after: float | None) -> Iterator[Arrival]:
        for name, cube in self._feed.poll(after):
            try:
                cube = with_winds(cube, self._paths, self._variables, level=self._level)
            except (Spde2Error, OSError) as error:
                if self._fitted is None and after is None:
                    raise
                if self._fitted is not False:
                    log.warning("going on without new winds from %s: %s", name, error)
                self._fitted = False
            else:
                self._fitted = True
            yield name, cube
        self.waiting = self._feed.waiting
