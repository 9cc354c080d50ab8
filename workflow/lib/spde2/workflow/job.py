"""What every script does around its work."""

import json
import logging
import platform
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from importlib.metadata import version
from typing import Any

from spde2.errors import Spde2Error
from spde2.support import threads
from spde2.version import __version__

_PACKAGES = ("numpy", "scipy", "numba", "xarray", "netCDF4", "pandas", "matplotlib", "snakemake")


@contextmanager
def job(snakemake: Any) -> Iterator[None]:
    """Keep to the rule's threads, write to its log, and show bad input as one line."""
    threads.limit(snakemake.threads)
    terminal = sys.stderr
    with (
        open(snakemake.log[0], "w", encoding="utf-8") as log,
        redirect_stdout(log),
        redirect_stderr(log),
    ):
        logging.basicConfig(stream=log, format="%(levelname)s: %(message)s", force=True)
        logging.getLogger("spde2").setLevel(logging.INFO)
        try:
            yield
        except Spde2Error as error:
            subject = " ".join([snakemake.rule, *snakemake.wildcards])
            for stream in (log, terminal):
                print(f"spde2: {subject}: {error}", file=stream)
            sys.exit(1)
        except Exception:
            traceback.print_exc()
            raise


def versions() -> dict[str, str]:
    """The versions of everything that the numbers depend on."""
    ours = {"spde2": __version__, "python": platform.python_version()}
    return ours | {name: version(name) for name in _PACKAGES}


def provenance(**settings: Any) -> dict[str, str]:
    """NetCDF attributes that record the versions and each given part of the config, as JSON."""
    return {name: json.dumps(part) for name, part in {**settings, "versions": versions()}.items()}
