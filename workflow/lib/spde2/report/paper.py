"""The page of a workflow run: the claims first, then every figure with its caption."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from spde2.report import page
from spde2.support.atomic import PathLike


@dataclass(frozen=True)
class Figure:
    path: PathLike
    caption: str


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    figures: Sequence[Figure] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    synthetic: bool = False
    link: str = ""  # to a page of its own


def write_paper_report(
    path: PathLike,
    *,
    claims: pd.DataFrame,
    sections: Sequence[Section],
    skipped: Mapping[str, str] | None = None,
    provenance: Mapping[str, str] | None = None,
) -> None:
    """Write the page. `skipped` maps each case that did not run to the reason."""
    page.write_page(
        path,
        "paper.html",
        claims=_grouped(claims),
        verdicts=claims.verdict.value_counts().to_dict(),
        skipped=skipped or {},
        sections=[
            {
                "title": section.title,
                "text": section.text,
                "link": section.link,
                "synthetic": section.synthetic,
                "figures": [(page.picture(each.path), each.caption) for each in section.figures],
                "tables": [page.table(*entry) for entry in section.tables.items()],
            }
            for section in sections
        ],
        provenance={name: str(value) for name, value in (provenance or {}).items()},
    )


def _grouped(claims: pd.DataFrame) -> dict[str, list[dict[str, Any]]]:
    """The rows by topic: what a claim says before its first colon, as in "Theory: ..."."""
    groups: dict[str, list[dict[str, Any]]] = {}
    for record in claims.to_dict("records"):
        cells = {str(column): page.cell(value) for column, value in record.items()}
        row: dict[str, Any] = {name: cells.pop(name) for name in ("paper", "reproduced", "verdict")}
        topic, colon, claim = cells.pop("claim").partition(": ")
        row |= {"claim": claim if colon else topic, "notes": cells}
        groups.setdefault(topic if colon else "Other claims", []).append(row)
    return groups
