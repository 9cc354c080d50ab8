"""Grading pixels by a product's quality flags, as the flags' own CF attributes define them.

The numbers mean something else in each product, and have changed between versions of one. The words
of `flag_meanings` are common to all, so only they are interpreted.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from spde2.errors import Spde2Error


class Grade(IntEnum):
    HIGH = 0
    MEDIUM = 1
    LOW = 2
    UNUSABLE = 3


QUALITIES = ("high", "medium", "low")
# Noise standard deviation of each grade over the best one's. NOAA publishes none, so these are a
# prior; they are mild because thick smoke, the signal, is often flagged low.
RELATIVE_NOISE = np.array([1.0, 1.5, 3.0], np.float32)
AEROSOL_MEANINGS = (
    "high_quality_retrieval_qf medium_quality_retrieval_qf low_quality_retrieval_qf no_retrieval_qf"
)

_OF_QUALITY = "(?= quality| confidence|$)"  # a low sun or a high cloud is no grade
# The first row that matches decides.
_VOCABULARY: tuple[tuple[str, Grade | None], ...] = (
    ("no (retrieval|value|data)|not (good|valid|usable|processed|retrieved)", Grade.UNUSABLE),
    ("^not?", None),
    ("invalid|bad|missing|unusable|failed|space|out of range", Grade.UNUSABLE),
    (f"low{_OF_QUALITY}|poor|severely degraded|attempted", Grade.LOW),
    ("outside|within sun glint", Grade.LOW),
    (f"medium{_OF_QUALITY}|degraded|marginal|conditionally usable", Grade.MEDIUM),
    ("threshold exceeded", Grade.UNUSABLE),
    (f"high{_OF_QUALITY}|good|valid", Grade.HIGH),
)


class UnknownFlags(Exception):
    """The attributes do not say which pixels are good."""


@dataclass(frozen=True)
class Flag:
    """One meaning, which holds of a pixel whose code & mask == value."""

    meaning: str
    mask: int
    value: int
    grade: Grade | None  # None where the words pass no judgement, as in day_algorithm_pixel_qf
    subject: str | None  # "smoke" or "dust", where one code judges several detections


@dataclass(frozen=True)
class FlagTable:
    """What the codes of one flag variable mean."""

    flags: tuple[Flag, ...]
    is_bit_field: bool
    fill: int | None

    @classmethod
    def parse(cls, attrs: Mapping[str, object], dtype: np.dtype) -> "FlagTable":
        """From `flag_meanings` with `flag_values`, `flag_masks` or both (CF conventions, §3.5)."""
        meanings = _words(attrs.get("flag_meanings"))
        every_bit = int(np.iinfo(_unsigned(dtype)).max)
        values, masks = (_codes(attrs.get(key), every_bit) for key in ("flag_values", "flag_masks"))
        if not meanings:
            raise UnknownFlags("they have no flag_meanings")
        if {len(numbers) for numbers in (values, masks) if numbers} != {len(meanings)}:
            raise UnknownFlags("their flag_values or flag_masks do not match their flag_meanings")
        rows = zip(meanings, masks or [every_bit] * len(meanings), values or masks, strict=True)
        flags = tuple(_flag(*row) for row in rows)
        if all(flag.grade is None for flag in flags):
            raise UnknownFlags(f"none of {', '.join(meanings[:6])} says good or bad")
        fill = _codes(attrs.get("_FillValue"), every_bit)
        return cls(flags, bool(masks), fill[0] if fill else None)

    @property
    def is_ranking(self) -> bool:
        """Whether the codes rank retrievals as high, medium and low, and so tell of their noise."""
        grades = {flag.grade for flag in self.flags}
        return not self.is_bit_field and grades >= {Grade.HIGH, Grade.MEDIUM, Grade.LOW}

    def grades(self, codes: NDArray[np.number], variable: str) -> NDArray[np.uint8]:
        """Each pixel's `Grade`: the worst of those that hold of it and concern `variable`.

        A variable that joins several detections, as Aerosol does smoke and dust, takes the better.
        """
        undefined = ~np.isfinite(codes)
        bits = np.nan_to_num(codes).astype(_unsigned(codes.dtype))
        if self.fill is not None:
            undefined |= bits == self.fill
        if not self.is_bit_field:
            undefined |= ~np.isin(bits, [flag.value for flag in self.flags])
        subjects: set[str | None] = {flag.subject for flag in self.flags if flag.subject}
        concerned = subjects & {variable.lower()} or subjects or {None}
        grades = np.minimum.reduce([self._worst(bits, subject) for subject in concerned])
        grades[undefined] = Grade.UNUSABLE
        return grades

    def unexplained(self, codes: NDArray[np.number]) -> list[str]:
        """The meanings that are all that is said of some pixel, and that give no grade."""
        ungraded = [flag for flag in self.flags if flag.grade is None and not self.is_bit_field]
        return [flag.meaning for flag in ungraded if (codes == flag.value).any()]

    def _worst(self, bits: NDArray[np.unsignedinteger], subject: str | None) -> NDArray[np.uint8]:
        worst = np.zeros(bits.shape, np.uint8)
        for flag in self.flags:
            if flag.grade and flag.subject in (None, subject):
                worst[(bits & flag.mask == flag.value) & (worst < flag.grade)] = flag.grade
        return worst


def lowest_grade(quality: str) -> Grade:
    """The worst grade that a user's `quality` accepts."""
    if quality not in QUALITIES:
        raise Spde2Error(f"unknown quality {quality!r}: choose one of {', '.join(QUALITIES)}")
    return Grade(QUALITIES.index(quality))


def _flag(meaning: str, mask: int, value: int) -> Flag:
    # What follows "due" is the cause, whose words mislead: degraded_due_to_bad_input is not bad.
    verdict = re.sub(r"[\W_]+", " ", meaning.lower()).removesuffix(" qf").partition(" due ")[0]
    grades = (grade for words, grade in _VOCABULARY if re.search(rf"\b({words})\b", verdict))
    subject = re.search(r"\b(smoke|dust)\b", verdict)
    return Flag(meaning, mask, value, next(grades, None), subject[1] if subject else None)


def _unsigned(dtype: np.dtype) -> np.dtype:
    """The type that holds the codes' bits: older files store unsigned bytes as signed ones."""
    return np.dtype(f"u{dtype.itemsize}")


def _words(attribute: object) -> list[str]:
    parts = np.ravel(np.asarray("" if attribute is None else attribute))
    return " ".join(map(str, parts)).replace(",", " ").split()


def _codes(attribute: object, every_bit: int) -> list[int]:
    try:
        numbers = [float(word) for word in _words(attribute)]
    except ValueError:
        raise UnknownFlags(f"{attribute!r} is not a list of numbers") from None
    return [int(number) & every_bit for number in numbers if np.isfinite(number)]
