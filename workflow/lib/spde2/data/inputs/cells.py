"""What one cell of a table means, however its number is spelt."""

import re
import unicodedata
from typing import Any

_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "nil", "missing", "<na>"} | {
    "-", "--", "–", "—", ".", "?", "\\n",
}  # fmt: skip
# What a spreadsheet shows for a formula that failed, in any language: #DIV/0!, #WERT!, Err:502.
ERROR = r"#[¡¿]?[^\W\d_]+(?:/0)?[!?]|#[^\W\d_][/.][^\W\d_]\.?|#NV|#GETTING_DATA|Err:\d{3}"
_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)([ed][-+]?\d+)?|[-+]?inf(inity)?", re.I)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}


def clean(cell: str) -> str:
    """A cell without the marks that keep a spreadsheet from reformatting it."""
    text = cell.strip() if cell.isascii() else unicodedata.normalize("NFKC", cell).strip()
    text = re.sub(r'^="(.*)"$', r"\1", text).replace("’", "'").strip("'\"“”‘ ")
    # A dash for a minus sign, and the accountant's (1.5) and 1.5-.
    return re.sub(r"^(?:[–—]([\d.,].*)|\(([\d.,]+)\)|([\d.,]+)-)$", r"-\1\2\3", text)


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text)) and not re.search(r"\.\d{1,2}\.| \d{1,2}\b", text)


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING or bool(re.fullmatch(ERROR, text, re.I))


def to_number(text: Any, decimal: str | None, dots_group: bool) -> float:
    """A cleaned cell's value. The `ValueError` for any other cell says what is wrong with it."""
    if not isinstance(text, str):
        return float(text)
    if is_missing(text):
        return float("nan")
    digits = re.sub(r"[' ]", "", text.lower()).replace("d", "e")
    if is_number(text) and "," in digits and decimal is None:
        raise ValueError(
            "could have a decimal comma or a thousands comma: save numbers as 1234 or 1.234"
        )
    if decimal == "," and ("," in digits or dots_group):
        digits = digits.replace(".", "").replace(",", ".")
    try:
        return float(digits.replace(",", "") if is_number(text) else "")
    except ValueError:
        raise ValueError("is not a number: correct it, or leave the cell empty") from None


def has_decimal_point(text: Any) -> bool:
    return (
        isinstance(text, str)
        and "." in text
        and "," not in text
        and is_number(text)
        and not _GROUPED["."].fullmatch(text)
    )


def decimal_mark(table: str, separator: str) -> str | None:
    """A comma if some number can have no other reading; None if every comma could be either."""
    sample = table[: 2**22]
    pattern = (
        r'"\s*([-+]?[\d.\' ]*,[\d.,]*\d)[^",]{0,5}"'
        if separator == ","
        else r"(?<![\d.,])[\d.]*,\d[\d.,]*"
    )
    with_comma = re.findall(pattern, sample) if "," in sample else []
    if not with_comma or any("." in text.rpartition(",")[2] for text in with_comma):
        return "."
    if not all(_GROUPED[","].fullmatch(text) for text in with_comma):
        return ","
    several = any(text.count(",") > 1 for text in with_comma)
    return "." if several or re.search(r"(?<![\d.:])\d+\.\d+(?![\d.])", sample) else None
