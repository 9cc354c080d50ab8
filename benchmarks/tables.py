"""Results as Markdown, ready for the docs."""

from collections.abc import Sequence
from typing import Any


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    for row in (header, ["---"] * len(header), *rows):
        cells = (cell if isinstance(cell, str) else f"{cell:#.3g}".rstrip(".") for cell in row)
        print(f"| {' | '.join(cells)} |")
    print(flush=True)
