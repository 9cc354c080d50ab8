"""Watching frames as they arrive, with a checkpoint that survives being killed."""

from spde2.monitoring.bucket import BucketFeed
from spde2.monitoring.directory import DirectoryFeed
from spde2.monitoring.monitor import Monitor

__all__ = ["BucketFeed", "DirectoryFeed", "Monitor"]
