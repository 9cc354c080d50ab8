"""Arithmetic on large arrays a strip at a time, so that its temporaries stay in cache."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar, cast

import numpy as np

from spde2.numerics.arrays import Field, Level, SameKind
from spde2.support import threads

_STRIP = 1 << 16  # values

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def pointwise(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Work through large arrays in strips, in a function that acts on them cell by cell.

    It may return an array or a tuple of them, or change its arguments in place and return none.
    """

    plain: Callable[..., Any] = function

    @wraps(function)
    def in_strips(first: Field, *rest: Any) -> Any:
        if first.size <= 2 * _STRIP:
            return plain(first, *rest)

        def call(part: slice) -> Any:
            cut = (a[part] if getattr(a, "shape", ()) == first.shape else a for a in rest)
            return plain(first[part], *cut)

        def keep(part: slice, result: Any) -> None:
            for out, piece in zip(outs, _listed(result), strict=True):
                out[part] = piece

        parts = _strips(first)
        sample = call(parts[0])
        outs = tuple(np.empty(first.shape, piece.dtype) for piece in _listed(sample))
        keep(parts[0], sample)
        _share(lambda part: keep(part, call(part)), parts[1:])
        return outs if isinstance(sample, tuple) else next(iter(outs), None)

    return cast(Callable[Arguments, Result], in_strips)


@pointwise
def product(values: SameKind, factor: Level) -> SameKind:
    return cast(SameKind, values * factor)


def inner(a: Field, b: Field) -> float:
    """Re Σ a b̄. Not by BLAS, whose sums depend on the number of threads."""

    def total(part: slice) -> float:
        return float(np.einsum("i,i->", a[part].ravel(), b[part].ravel().conj()).real)

    return total(slice(None)) if a.size <= 2 * _STRIP else sum(_share(total, _strips(a)))


def _listed(result: Any) -> tuple[Any, ...]:
    return () if result is None else result if isinstance(result, tuple) else (result,)


def _strips(array: Field) -> list[slice]:
    rows = max(1, _STRIP * len(array) // array.size)
    return [slice(start, start + rows) for start in range(0, len(array), rows)]


def _share(work: Callable[[slice], Result], parts: list[slice]) -> list[Result]:
    done = threads.run(lambda run: [work(p) for p in parts[slice(*run)]], threads.split(len(parts)))
    return [result for run in done for result in run]
