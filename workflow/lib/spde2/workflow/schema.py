"""Checking settings against a JSON schema, in words that name the key and the cure."""

import difflib
import math
from collections.abc import Iterable, Mapping
from typing import Any

from jsonschema import Draft202012Validator, ValidationError

from spde2.errors import Spde2Error

_BOOLEANS = dict.fromkeys(["true", "t", "yes", "y", "on", "1"], True)
_BOOLEANS |= dict.fromkeys(["false", "f", "no", "n", "off", "0"], False)
_NULLS = ("null", "none", "~")
_KINDS = {
    "array": "a list",
    "boolean": "true or false",
    "integer": "a whole number",
    "null": "null",
    "number": "a number",
    "object": "keys with values",
    "string": "text",
}
_LIMITS = {
    "minimum": "a number of at least {}",
    "maximum": "a number of at most {}",
    "exclusiveMinimum": "a number above {}",
    "exclusiveMaximum": "a number below {}",
    "minItems": "a list of at least {}",
    "maxItems": "a list of at most {}",
    "minProperties": "at least {} entry",
    "minLength": "some text",
    "uniqueItems": "each value once",
}


def conform(settings: Mapping[str, Any], schema: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `settings` that satisfies `schema`, or an error that names the first fault.

    Snakemake's `--config` delivers nested values as text, so text that spells the number, truth
    value or choice that the schema wants becomes it. A key set to null counts as absent.
    """
    result = _plain(settings, [])
    validator = Draft202012Validator(schema)
    while errors := list(validator.iter_errors(result)):
        if not [error for error in errors if _repair(result, error)]:
            # A misspelt key is also a missing one, and the misspelling is the better clue.
            first = min(errors, key=lambda error: error.validator != "additionalProperties")
            raise Spde2Error(_explain(first))
    return result


def _plain(value: Any, path: list[Any]) -> Any:
    """Fresh dicts and lists without nulls, with 10.0 as 10, so that equal settings look equal."""
    if isinstance(value, Mapping):
        kept = {str(key): item for key, item in value.items() if not _is_null(item)}
        return {key: _plain(item, [*path, key]) for key, item in kept.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, [*path, index]) for index, item in enumerate(value)]
    if isinstance(value, float):
        if not math.isfinite(value):
            raise Spde2Error(f"{_name(path)} is {value}: give a finite number")
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    return None if _is_null(value) else value


def _is_null(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.strip().lower() in _NULLS)


def _wanted(error: ValidationError) -> list[Any]:
    value = error.validator_value
    return value if isinstance(value, list) else [value]


def _repair(settings: dict[str, Any], error: ValidationError) -> bool:
    """Replace the value at fault by what it spells, if it spells something acceptable."""
    path, found = list(error.absolute_path), error.instance
    if not path or isinstance(found, dict | list) or error.validator not in ("type", "enum"):
        return False
    text, wanted = str(found).strip().lower(), _wanted(error)
    value: Any
    if error.validator == "enum" and text in wanted:
        value = text
    elif ("boolean" in wanted or True in wanted) and text in _BOOLEANS:
        value = _BOOLEANS[text]
    elif "string" in wanted and type(found) is int:
        value = text
    elif isinstance(found, str) and {"number", "integer"} & set(wanted):
        try:
            value = _plain(float(text.replace("−", "-")), path)
        except ValueError:
            return False
    else:
        return False
    parent: Any = settings
    for key in path[:-1]:
        parent = parent[key]
    parent[path[-1]] = value
    return True


def _name(path: Iterable[Any]) -> str:
    return "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in path).lstrip(".")


def _explain(error: ValidationError) -> str:
    path, found, wanted = list(error.absolute_path), error.instance, _wanted(error)
    schema: Any = error.schema
    if error.validator == "additionalProperties":
        known = list(schema["properties"])
        key = next(key for key in found if key not in known)
        close = difflib.get_close_matches(key.lower(), known, n=1)
        cure = f"did you mean {close[0]}?" if close else f"use one of {', '.join(known)}"
        return f"{_name([*path, key])} is not a setting: {cure}"
    if error.validator == "required":
        key = next(key for key in wanted if key not in found)
        return f"{_name([*path, key])} is missing: give it a value"
    if error.validator == "type":
        cure = " or ".join(_KINDS[kind] for kind in wanted)
    elif error.validator == "enum":
        cure = " or ".join(str(each).lower() for each in wanted)
    elif error.validator in _LIMITS:
        cure = _LIMITS[str(error.validator)].format(*wanted)
    else:
        cure = schema.get("description", "another value")
    verb = "has the name" if "propertyNames" in error.schema_path else "is"
    return f"{_name(path)} {verb} {found!r:.80}: give {cure}"
