"""results/claims.csv: what the paper says, what this run finds, and the verdict.

Each claim is a function under a decorator that states the paper's value and the rule for the
verdict. No rule has been adjusted to a result.
"""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from spde2.paper import PAPER_CASES
from spde2.paper.claims import advection, smoke, theory, waves
from spde2.paper.claims.base import Claim, NotRun, Run

COLUMNS = ["claim", "paper", "reproduced", "verdict", "rule"]


def table(
    results: Path, cases: Mapping[str, Mapping[str, Any]], skipped: Mapping[str, str]
) -> pd.DataFrame:
    """One row a claim, from the `cases` that ran into `results`; `skipped` gives reasons."""
    rows = list(_rows("Theory", theory.CLAIMS, None))
    for name, place in PAPER_CASES.items():
        run = Run(results / name, cases.get(name), skipped.get(name))
        if name == "advection":
            claims = advection.claims(cases.get(name, {}))
        else:
            claims = smoke.CLAIMS if name == "kenneth" else waves.claims(name)
        rows += _rows(f"{place} (synthetic)" if name != "kenneth" else place, claims, run)
    return pd.DataFrame(rows, columns=COLUMNS)


def _rows(place: str, claims: Iterable[Claim], run: Run | None) -> Iterator[list[str]]:
    for claim in claims:
        try:
            value, holds = claim.check() if run is None else claim.check(run)
            verdict = "reproduced" if holds else "differs"
        except NotRun as reason:
            value, verdict = str(reason), "not run"
        yield [f"{place}: {claim.text}", claim.paper, value, verdict, claim.rule]
