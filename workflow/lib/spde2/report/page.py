"""What the pages share: templates that escape everything, embedded pictures, and tables."""

import base64
import hashlib
import io
import math
from dataclasses import dataclass
from functools import cache
from numbers import Integral, Real
from typing import IO, Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

from spde2.errors import Spde2Error
from spde2.plots import style
from spde2.support.atomic import PathLike, write_text
from spde2.version import __version__

PICTURE_WIDTH = 1600  # pixels
MAX_ROWS = 500


@dataclass(frozen=True)
class Picture:
    uri: str
    width: int
    height: int


@dataclass(frozen=True)
class Table:
    caption: str
    columns: list[str]
    rows: list[list[str]]
    numeric: list[bool]


def write_page(path: PathLike, template: str, **content: Any) -> None:
    """Fill a template. The page's policy lets it load nothing, and run only our own script."""
    templates = _templates()
    script = templates.get_template("viewer.js").render()
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    page = templates.get_template(template).render(
        version=__version__, script=script, script_hash=digest, **content
    )
    # A file name that is not valid UTF-8 reaches here as lone surrogates.
    write_text(path, page.encode("utf-8", "replace").decode())


def picture(source: PathLike | IO[bytes]) -> Picture:
    """An image file, shrunk to the width of the page, as a data URI."""
    try:
        with Image.open(source) as opened:
            image = Image.new("RGB", opened.size, "white")
            image.paste(opened, mask=opened.convert("RGBA"))
    except OSError as error:
        raise Spde2Error(f"{source} is missing or not an image: draw it again") from error
    image.thumbnail((PICTURE_WIDTH, 4 * PICTURE_WIDTH), Image.Resampling.LANCZOS)
    buffer = io.BytesIO()
    image.save(buffer, "WEBP", quality=88, method=2)
    return Picture(
        f"data:image/webp;base64,{base64.b64encode(buffer.getvalue()).decode()}", *image.size
    )


@style.styled()
def drawn(figure: Figure) -> Picture:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=PICTURE_WIDTH / figure.get_figwidth())
    return picture(buffer)


def table(caption: str, frame: pd.DataFrame) -> Table:
    if len(frame) > MAX_ROWS:
        caption += f" (the first {MAX_ROWS} of {len(frame)} rows)"
    return Table(
        caption,
        [str(column).replace("_", " ") for column in frame.columns],
        [[cell(value) for value in row] for row in frame.head(MAX_ROWS).itertuples(index=False)],
        [dtype.kind in "iuf" for dtype in frame.dtypes],
    )


def cell(value: Any, digits: int = 3) -> str:
    """A value as a reader wants it: a few digits, a real minus sign, a dash for nothing."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}".replace("-", "−")
    if isinstance(value, Real):
        number = float(value)
        if math.isnan(number):
            return "–"
        whole = 10**digits <= abs(number) + 0.5 < 1e6
        return (f"{number:,.0f}" if whole else f"{number + 0.0:.{digits}g}").replace("-", "−")
    if isinstance(value, list | tuple):
        return f"({', '.join(cell(part, digits) for part in value)})"
    return "–" if value is None or value is pd.NA else str(value)


@cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("spde2.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
