"""How many threads to use, and how work is spread over them without changing its result."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import TypeVar

from mrseg.cores import usable_cores
from mrseg.errors import InputError

Item = TypeVar("Item")
Answer = TypeVar("Answer")

MOST_USEFUL = 8  # beyond this, Python's lock and the memory bus are the limit


def usable_threads(requested: int | None = None) -> int:
    """The number asked for, or else what OMP_NUM_THREADS and the process's cores allow."""
    if requested is not None:
        if not isinstance(requested, Integral) or requested < 1:
            raise InputError(f"threads must be a whole number of 1 or more, not {requested!r}.")
        return int(requested)
    outermost = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    wanted = int(outermost) if outermost.isdecimal() else 0
    return min(usable_cores(), wanted or MOST_USEFUL)


@dataclass(frozen=True)
class Workers:
    threads: int = 1

    def each(self, job: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
        """`job` of every item, in order."""
        count = min(self.threads, len(items))
        if count <= 1:
            return [job(item) for item in items]
        from concurrent.futures import ThreadPoolExecutor

        runs = [
            items[len(items) * i // count : len(items) * (i + 1) // count] for i in range(count)
        ]
        with ThreadPoolExecutor(count) as pool:
            answers = pool.map(lambda run: [job(item) for item in run], runs)
            return [answer for run in answers for answer in run]


@contextmanager
def workers_for(requested: int | None) -> Iterator[Workers]:
    """Holds BLAS to one thread meanwhile, as the way that it splits a sum changes the rounding."""
    from threadpoolctl import threadpool_limits

    workers = Workers(usable_threads(requested))
    with threadpool_limits(1):
        yield workers
