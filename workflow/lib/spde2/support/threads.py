"""How many threads the numerics use. Results do not depend on it."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")

_VARIABLES = ("SPDE2_THREADS", "OMP_NUM_THREADS")


def count() -> int:
    """`SPDE2_THREADS`, else `OMP_NUM_THREADS`, else every core that this process may use."""
    for name in _VARIABLES:
        value = os.environ.get(name, "")
        if value.isdigit() and int(value) > 0:
            return int(value)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def limit(threads: int) -> None:
    """Give the kernels, the FFT and BLAS at most `threads` threads from now on."""
    from threadpoolctl import threadpool_limits

    for name in (*_VARIABLES, "OPENBLAS_NUM_THREADS"):
        os.environ[name] = str(threads)
    threadpool_limits(threads)


def serial_blas() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread. With small matrices its idle ones would spin on our cores."""
    return _libraries().limit(limits=1, user_api="blas")


def with_serial_blas(function: Callable[P, R]) -> Callable[P, R]:
    @wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> R:
        with serial_blas():
            return function(*args, **kwargs)

    return limited


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def run(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`work` on each item, side by side. `work` must release the GIL and not call `run`.

    Plain threads stand in for numba's own pool, which is not safe under fork or when two
    Python threads enter it at once.
    """
    if len(items) < 2 or count() < 2:
        return [work(item) for item in items]
    # The caller takes the first item itself, which spares waking one more thread.
    others = [_pool(count() - 1, os.getpid()).submit(work, item) for item in items[1:]]
    try:
        first = work(items[0])
    finally:
        wait(others)
    return [first, *(other.result() for other in others)]


def split(size: int, smallest: int = 1) -> list[tuple[int, int]]:
    """Cut range(size) into one (start, stop) for each thread, none shorter than `smallest`."""
    most = size // max(smallest, 1)
    parts = min(count(), most) if most > 1 else 1
    return [(size * i // parts, size * (i + 1) // parts) for i in range(parts)]


@cache
def _pool(threads: int, pid: int) -> ThreadPoolExecutor:
    # Keyed by process, since a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="spde2")
