"""The fields in a GRIB file, and the names by which a user chooses one.

A field is one quantity on one kind of level, with one step type. Its name is the quantity's,
after as many of these as tell it from the rest: `isobaricInhPa/t`, `surface/avg/prate`. A level
may follow its kind, as in `isobaricInhPa/850/t`.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from spde2.data.inputs.grib.messages import Message
from spde2.data.inputs.piece import ALIASES, LEVELS, Request, choose_name
from spde2.errors import Spde2Error

Field = list[Message]


def named(messages: Sequence[Message]) -> dict[str, Field]:
    """Each field by its shortest name that means no other."""
    fields: dict[tuple[str, str, str], Field] = defaultdict(list)
    for message in messages:
        fields[message.kind, message.step_type, message.names[0]].append(message)
    found = {}
    for (kind, step_type, name), field in fields.items():
        namesakes = [key[0] for key in fields if key[2] == name]
        parts = [kind] * (len(namesakes) > 1) + [step_type] * (namesakes.count(kind) > 1)
        found["/".join([*parts, name])] = field
    return found


def chosen(fields: dict[str, Field], request: Request, path: Path) -> Field:
    if request.pick:
        offered: dict[str, dict[str, Any]] = {
            name: field[0].attrs | {LEVELS: list(levels(field)), ALIASES: _spellings(field[0])}
            for name, field in fields.items()
        }
        for name in meant(fields, _by_kind(request.variable, path)) if request.variable else ():
            offered[name][ALIASES].append(request.variable)
        return fields[request.pick(offered)]
    if request.variable is not None:
        return called(fields, request.variable, path)
    beside = [called(fields, name, path) for name in request.covariates if meant(fields, name)]
    ranks = {
        name: (field not in beside and name != "lsm", len({each.valid for each in field}) > 1)
        for name, field in fields.items()
    }
    best = [name for name, rank in ranks.items() if rank == max(ranks.values())]
    return fields[choose_name(best, None, path, "variable")]


def called(fields: dict[str, Field], wanted: str, path: Path) -> Field:
    found = meant(fields, _by_kind(wanted, path))
    if len(found) > 1:
        raise Spde2Error(f"{wanted} in {path} could be {' or '.join(found)}: choose one with --var")
    return (
        next(iter(found.values()))
        if found
        else fields[choose_name(list(fields), wanted, path, "variable")]
    )


def meant(fields: dict[str, Field], wanted: str) -> dict[str, Field]:
    """The fields, cut to any level that it names, which a name could mean."""
    *qualifiers, quantity = wanted.strip().strip("/").casefold().split("/")

    def fits(message: Message) -> bool:
        own = {
            message.kind.casefold(),
            message.step_type.casefold(),
            *(f"{end:g}" for end in message.level),
        }
        return quantity in map(str.casefold, message.names) and own >= set(qualifiers)

    return {name: part for name, field in fields.items() if (part := list(filter(fits, field)))}


def levels(field: Field) -> dict[float, tuple[float, float]]:
    """Each level by its value; a layer's is its top, or its bottom if only those differ."""
    layers = sorted({each.level for each in field}, reverse=field[0].kind.startswith("isobaric"))
    end = len({top for top, _ in layers}) < len(layers)
    return {layer[end]: layer for layer in layers}


def _spellings(message: Message) -> list[str]:
    steps = ("", f"{message.step_type}/")
    return [f"{message.kind}/{step}{name}" for name in message.names for step in steps]


def _by_kind(wanted: str, path: Path) -> str:
    """The name for one such as `1/t`, which counts cfgrib's groups and so differs between files."""
    if not (numbered := re.fullmatch(r"/?(\d+)/([^/]+)", wanted.strip())):
        return wanted
    import cfgrib

    groups = cfgrib.open_datasets(str(path), backend_kwargs={"indexpath": ""})
    if int(numbered[1]) >= len(groups) or numbered[2] not in groups[int(numbered[1])]:
        return wanted
    attrs = groups[int(numbered[1])][numbered[2]].attrs
    return f"{attrs['GRIB_typeOfLevel']}/{attrs['GRIB_stepType']}/{numbered[2]}"
