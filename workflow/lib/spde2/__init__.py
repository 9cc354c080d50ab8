"""The field, its rate of change, a forecast and new sources from a noisy movie.

The names in `__all__` are the public interface. Submodules are internal and may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from spde2.errors import Spde2Error
from spde2.version import __version__ as __version__

if TYPE_CHECKING:
    from spde2.analyzing import Analysis, analyze
    from spde2.api import Fit, fit, load
    from spde2.data.inputs import open_cube
    from spde2.data.inputs.winds import with_winds
    from spde2.detection import Detection, Source
    from spde2.models import theory
    from spde2.models.operators.definition import Operator
    from spde2.monitoring import BucketFeed, DirectoryFeed, Monitor
    from spde2.verification import verify

__all__ = [
    "Analysis",
    "BucketFeed",
    "Detection",
    "DirectoryFeed",
    "Fit",
    "Monitor",
    "Operator",
    "Source",
    "Spde2Error",
    "analyze",
    "fit",
    "load",
    "open_cube",
    "theory",
    "verify",
    "with_winds",
]

# Imported on first use, so that `spde2 --help` and the Snakefile do not wait for numba.
_HOMES = {
    "Analysis": "spde2.analyzing",
    "analyze": "spde2.analyzing",
    "Fit": "spde2.api",
    "fit": "spde2.api",
    "load": "spde2.api",
    "Operator": "spde2.models.operators.definition",
    "open_cube": "spde2.data.inputs",
    "with_winds": "spde2.data.inputs.winds",
    "verify": "spde2.verification",
    "Detection": "spde2.detection",
    "Source": "spde2.detection",
    "Monitor": "spde2.monitoring",
    "DirectoryFeed": "spde2.monitoring",
    "BucketFeed": "spde2.monitoring",
}


def __getattr__(name: str) -> Any:
    if name == "theory":
        return import_module("spde2.models.theory")
    if name not in _HOMES:
        raise AttributeError(f"module 'spde2' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
