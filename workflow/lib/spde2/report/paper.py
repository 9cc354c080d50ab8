"""The page of a workflow run: the claims first, then every figure with its caption."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from spde2.atomic import PathLike
from spde2.report import page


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
        claims=page.table("Each claim of the paper beside the value from this run", claims),
        verdicts=claims.verdict.value_counts().to_dict(),
        skipped=skipped or {},
        sections=[
            {
                "title": section.title,
                "text": section.text,
                "synthetic": section.synthetic,
                "figures": [(page.picture(each.path), each.caption) for each in section.figures],
                "tables": [page.table(*entry) for entry in section.tables.items()],
            }
            for section in sections
        ],
        provenance={name: str(value) for name, value in (provenance or {}).items()},
    )
