"""The operator that a caller names. Nothing that a stored fit says ever comes here."""

import os
import runpy
from pathlib import Path

from spde2.errors import OperatorError
from spde2.models.operators.built_in import BUILT_IN
from spde2.models.operators.definition import Operator
from spde2.models.registry import OPERATOR_CHOICES, operator_file
from spde2.support.atomic import PathLike
from spde2.support.words import short

Named = Operator | PathLike | None


def found(named: Named) -> Operator | None:
    """From itself, a built-in's name, or a file such as `mine.py` or `mine.py:name`."""
    if named is None or isinstance(named, Operator):
        return named
    text = os.fspath(named) if isinstance(named, str | os.PathLike) else ""
    if text in BUILT_IN:
        return BUILT_IN[text]
    if place := operator_file(text):
        return _in_file(Path(place[0]).expanduser(), place[1])
    raise OperatorError(f"there is no operator {short(repr(text or named))}: {OPERATOR_CHOICES}")


def _in_file(path: Path, name: str | None) -> Operator:
    """`name` is that of its variable, or its own."""
    if not path.is_file():
        raise OperatorError(f"there is no file {path} to take an operator from: check the path")
    try:
        variables = runpy.run_path(str(path))
    except OperatorError:
        raise
    except (Exception, SystemExit) as error:
        raise OperatorError(
            f"{path} raised {type(error).__name__} ({short(error, 200)}): correct that file"
        ) from error
    held = {key: each for key, each in variables.items() if isinstance(each, Operator)}
    if not held:
        raise OperatorError(f"{path} has no operator: assign a spde2.Operator to a variable in it")
    matches = {each for key, each in held.items() if name in (None, key, each.name)}
    if name not in held and len(matches) != 1:
        cause = "several operators" if matches else f"no operator {name}"
        listed = ", ".join(f"{path}:{key}" for key in held)
        raise OperatorError(f"{path} has {cause}: choose from {listed}")
    return held[name] if name in held else matches.pop()
