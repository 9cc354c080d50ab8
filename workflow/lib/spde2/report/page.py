"""What the pages share: templates that escape everything, embedded pictures, and tables."""

import base64
import hashlib
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import IO, Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

from spde2.errors import Spde2Error
from spde2.plots import style
from spde2.support.atomic import PathLike, write_text
from spde2.support.words import as_flags, cell
from spde2.version import __version__

PICTURE_WIDTH = 1600  # pixels
MAX_ROWS = 500
_SCRIPTS = ("charts.js", "maps.js", "stations.js", "player.js")  # one module, in this order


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


@dataclass(frozen=True)
class Section:
    """A part of an analysis's page. `more` is a table that is folded away."""

    id: str
    title: str
    text: str
    charts: Sequence[Mapping[str, Any]] = ()
    tables: Sequence[Table] = ()
    more: Table | None = None
    summary: str = "Every score"  # of `more`
    figures: Sequence[tuple[Picture, str]] = ()  # each with its caption


def rendered(template: str, **content: Any) -> str:
    """Fill a template. The page's policy lets it load nothing, and run only our own script."""
    folder = resources.files("spde2.report") / "templates"
    script = "\n".join((folder / name).read_text(encoding="utf-8") for name in _SCRIPTS)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    text = (
        _templates()
        .get_template(template)
        .render(version=__version__, script=script, script_hash=digest, **content)
    )
    # A file name that is not valid UTF-8 reaches here as lone surrogates.
    return text.encode("utf-8", "replace").decode()


def write_page(path: PathLike, template: str, **content: Any) -> None:
    write_text(path, rendered(template, **content))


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


def table(caption: str, frame: pd.DataFrame, numbers: bool = False) -> Table:
    """If they are `numbers`, texts are set flush right too."""
    if len(frame) > MAX_ROWS:
        caption += f" (the first {MAX_ROWS} of {len(frame)} rows)"
    return Table(
        caption,
        [str(column).replace("_", " ") for column in frame.columns],
        [[cell(value) for value in row] for row in frame.head(MAX_ROWS).itertuples(index=False)],
        [numbers or dtype.kind in "iuf" for dtype in frame.dtypes],
    )


@cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("spde2.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["flags"] = as_flags
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return templates
