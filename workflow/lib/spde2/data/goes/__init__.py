"""GOES-R ABI Level-2 products: from the public bucket, or a synthetic plume, to a cube."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from spde2.data.goes.bucket import Bucket, BucketUnreachable, CorruptDownload, Scan
    from spde2.data.goes.demo import demo_sources, write_demo
    from spde2.data.goes.reader import Window, locate, read_scan, window_around
    from spde2.data.goes.scenes import crop, overview
    from spde2.data.goes.schedule import frame_times, scan_start

# Imported on first use, so that the workflow can probe the bucket without the numerical stack.
_MODULES = ("schedule", "bucket", "reader", "scenes", "demo")
__all__ = [
    "Bucket", "BucketUnreachable", "CorruptDownload", "Scan", "Window", "crop", "demo_sources",
    "frame_times", "locate", "overview", "read_scan", "scan_start", "window_around", "write_demo",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module in _MODULES if name in __all__ else ():
        found = getattr(import_module(f"{__name__}.{module}"), name, None)
        if found is not None:
            return found
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
