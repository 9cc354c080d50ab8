"""Digests that make Snakemake rerun a rule when something that it cannot see has changed."""

import ast
import hashlib
from collections.abc import Iterable, Iterator
from functools import cache
from pathlib import Path

from spde2.models.registry import MODELS

LIBRARY = Path(__file__).parents[1]
# `Fit` imports these for convenience. A script that detects or totals imports them itself.
_NOT_FOLLOWED = {("api.py", name) for name in ("detection", "sources")}


def library_files(script: Path) -> list[Path]:
    """The library's modules that `script` imports, directly or not, and their data files."""
    found: set[Path] = set()
    waiting = list(_imported(script))
    while waiting:
        module = waiting.pop()
        if module not in found:
            found.add(module)
            waiting += _imported(module)
    return sorted(found | {file for module in found for file in _data_of(module)})


@cache
def library_digest(script: Path) -> str:
    """Changes when the content of `script`, or of any of `library_files(script)`, does."""
    digest = hashlib.sha256(script.read_bytes())
    for file in library_files(script):
        digest.update(file.relative_to(LIBRARY).as_posix().encode() + file.read_bytes())
    return digest.hexdigest()[:16]


def files_within(paths: Iterable[str]) -> list[Path]:
    """Each path that is a file, and every file below each that is a folder."""
    below = (sorted(path.rglob("*")) if path.is_dir() else [path] for path in map(Path, paths))
    return [file for files in below for file in files if file.is_file()]


def folder_digest(paths: Iterable[str]) -> str:
    """Changes with any file inside the folders among `paths`. Snakemake watches plain files."""
    files = files_within(path for path in paths if Path(path).is_dir())
    marks = [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:16]


@cache
def _imported(file: Path) -> list[Path]:
    """The modules that a file's import statements run, the packages around them included."""
    modules = []
    # A subpackage that imports its modules on first use names them under TYPE_CHECKING.
    facade = file.name == "__init__.py" and file.parent != LIBRARY
    names = list(_import_names(ast.parse(file.read_bytes()).body, facade))
    if file == LIBRARY / "models" / "registry.py":
        names += [place.partition(":")[0] for place in MODELS.values()]
    for name in names:
        root, *parts = name.split(".")
        if root != "spde2" or (parts and (file.name, parts[0]) in _NOT_FOLLOWED):
            continue
        for depth in range(len(parts) + 1):
            stem = LIBRARY.joinpath(*parts[:depth])
            modules += [stem / "__init__.py", stem.with_suffix(".py")]
    return [module for module in set(modules) if module.is_file()]


def _import_names(statements: Iterable[ast.AST], typing_too: bool) -> Iterator[str]:
    for node in statements:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif typing_too or getattr(getattr(node, "test", None), "id", "") != "TYPE_CHECKING":
            for block in ("body", "orelse", "handlers", "finalbody", "cases"):
                yield from _import_names(getattr(node, block, ()), typing_too)


@cache
def _data_of(module: Path) -> list[Path]:
    """Files that bear the module's name, and for a package its templates."""
    named = [file for file in module.parent.glob(f"{module.stem}.*") if file.suffix != ".py"]
    return named + files_within([str(module.parent / "templates")])
