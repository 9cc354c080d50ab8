"""Text and YAML as editors, Windows and spreadsheets save them. The Snakefile may import this."""

import codecs
import logging
import re
from pathlib import Path
from typing import Any

import yaml

from spde2.errors import Spde2Error
from spde2.support.atomic import PathLike

log = logging.getLogger(__name__)

MAX_TEXT_BYTES = 2**30
MAX_YAML_BYTES = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LOOKALIKES = {
    **dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " "),
    **dict.fromkeys("\u200b\u2060\ufeff\x1a", ""),  # invisible; \x1a ends old DOS files
    "\u2212": "-",
}


def read_text(path: PathLike, limit: int = MAX_TEXT_BYTES) -> str:
    """A file's text whatever its encoding, with plain line ends, spaces and minus signs."""
    try:
        if Path(path).stat().st_size > limit:
            raise Spde2Error(
                f"{path} is over the limit of {limit // 2**20} MiB for this kind of text file: "
                "check the path, or save large data as NetCDF"
            )
        content = Path(path).read_bytes()
    except OSError as error:
        raise Spde2Error(f"cannot read {path} ({error.strerror}): check the path") from error
    text = _decode(content, path).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    for odd, plain in _LOOKALIKES.items():
        text = text.replace(odd, plain)
    text = text.rstrip("\0")
    if "\0" in text:
        raise Spde2Error(f"{path} is not a text file, or is damaged: save it again as UTF-8")
    return text


def read_yaml(path: PathLike) -> dict[str, Any]:
    """The mapping in a YAML file. Dates and clock times stay text, and 1e-3 is a number."""
    text = read_text(path, MAX_YAML_BYTES)
    text = re.sub(r"(?m)^```\w*$", "", text)  # pasted from a page with its fence
    # Among lines indented with spaces a tab could mean any depth, so there it stays an error.
    if not re.search(r"(?m)^\t* +[^\s#]", text):
        text = re.sub(r"(?m)^\t+", lambda indent: "    " * len(indent[0]), text)
    text = re.sub(r"(?m)(?<=[:,-])\t+|[ \t]+$|[ \t]+(?=#)", _one_space_if_tab, text)
    # Word processors curl the quotation marks around a value.
    text = re.sub(r"(?<=[:,\[{-] )[“„]([^“”\"\n]*)[”“](?=\s*(?:[,\]}#]|\n|$))", r'"\1"', text)
    text = re.sub(r"(?<=[:,\[{-] )‘([^‘’'\n]*)’(?=\s*(?:[,\]}#]|\n|$))", r"'\1'", text)
    try:
        content = yaml.load(text, _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{path}, line {mark.line + 1}" if mark else str(path)
        problem = getattr(error, "problem", None) or str(error).partition("\n")[0]
        raise Spde2Error(f"{where} is not valid YAML ({problem}): correct it") from error
    if content is not None and not isinstance(content, dict):
        raise Spde2Error(f"{path} holds no settings: write lines of the form `name: value`")
    return content or {}


def _decode(content: bytes, path: PathLike) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:400]
    if encoding is None and head.count(0) > len(head) // 4:  # UTF-16 that lost its mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding is not None:
            raise Spde2Error(f"{path} is cut short or not text: save it again as UTF-8") from None
    # A code page does not mark itself. It affects only names, never numbers, so guess and say so.
    encoding = "cp1252"
    if re.search(rb"[\x80-\xff]{4}", content[: 2**16]):  # whole words: not a Western alphabet
        from charset_normalizer import from_bytes

        best = from_bytes(content[: 2**16]).best()
        encoding = encoding if best is None else best.encoding
    log.warning("%s is not UTF-8: reading it as %s; save it as UTF-8 to be sure", path, encoding)
    return content.decode(encoding, errors="replace")


def _one_space_if_tab(blank: re.Match[str]) -> str:
    return " " if "\t" in blank[0] else blank[0]


class _Loader(yaml.SafeLoader):
    """Reads numbers as YAML 1.2 does: in 1.1, 14:07 is 847, 010 is 8 and 1e-3 is text."""

    yaml_implicit_resolvers = {  # noqa: RUF012 (PyYAML's own class attribute)
        first: [r for r in resolvers if not r[0].endswith((":int", ":float", ":timestamp"))]
        for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"{key.value} is set twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:int", re.compile(r"[-+]?\d+(?:_\d+)*$", re.ASCII), list("-+0123456789")
)
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float",
    re.compile(r"(?:[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|[-+]?\.inf|\.nan)$", re.ASCII | re.I),
    list("-+.0123456789"),
)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value))
