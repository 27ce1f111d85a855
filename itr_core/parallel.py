"""Running many refits: in parallel, reproducibly, and with every failure kept."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Any, Generic, TypeVar

import numpy as np
from joblib import Parallel, delayed, effective_n_jobs
from sklearn import config_context, get_config
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm

from itr_core.errors import OptionError, SolverFailedError, TransferWarning, recording
from itr_core.message import Message, option, python_only
from itr_core.startup import QuickToLoad

T = TypeVar("T")
_in_task: ContextVar[bool] = ContextVar("in_task", default=False)  # Pools must not nest.


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  SciPy's own BLAS must be loaded to be found.

    return ThreadpoolController()


def single_threaded() -> AbstractContextManager[object]:
    """Limit BLAS and OpenMP to one thread, as a context manager."""
    return _thread_pools().limit(limits=1)


def threads_for_blocks(rows: int, columns: int) -> AbstractContextManager[object]:
    """Use one thread for a loop over the blocks of a tall, narrow matrix.

    Each block's product is too small to share out. If another program holds a core, the threads
    wait for each other at every block, which has made a fit ten times slower. On few rows,
    setting the limit would cost more than it saves.
    """
    return single_threaded() if rows > 20_000 and columns < 100 else nullcontext()


@dataclass(frozen=True)
class Attempt(Generic[T]):
    """The result of one refit, or why it failed, and what it warned of."""

    value: T | None
    error: str | None
    warnings: list[TransferWarning]


def attempt(work: Callable[..., T], *arguments: Any) -> Attempt[T]:
    """Run a refit. A failure due to its rows is recorded; a bad option is raised at once."""
    with recording(mute=True) as heard:
        try:
            return Attempt(work(*arguments), None, heard)
        except OptionError:
            raise
        except (ValueError, SolverFailedError) as error:
            return Attempt(
                None, python_only(f"{type(error).__name__}: ") + Message.of(error), heard
            )


def stream_tasks(
    work: Callable[..., T],
    tasks: Sequence[Any],
    n_jobs: int | None,
    title: str,
    progress: bool | None = None,
) -> Iterator[tuple[int, T]]:
    """Yield each task's position and result as it finishes, with a progress bar at a terminal."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(
            option("n_jobs") + f" must be a whole number, or -1 for all cores; got {n_jobs!r}."
        )
    nested, config = _in_task.get(), get_config()  # A worker would start with the default.
    run = delayed(QuickToLoad(_run_task))
    calls = (run(work, k, task, config) for k, task in enumerate(tasks))
    hidden = nested or (None if progress is None else not progress)
    with single_threaded():  # Held here too, since threads would lift each other's limit.
        results = _results(calls, 1 if nested else n_jobs)
        yield from tqdm(results, title, len(tasks), leave=False, delay=1, disable=hidden)


def _results(calls: Iterator[Any], n_jobs: int | None) -> Iterator[Any]:
    try:
        pool = Parallel(n_jobs, return_as="generator_unordered")
    except ValueError:  # joblib's multiprocessing backend gives only whole lists.
        with Parallel(n_jobs) as pool:
            while batch := list(itertools.islice(calls, 4 * effective_n_jobs(n_jobs))):
                yield from pool(batch)
    else:
        yield from pool(calls)


def run_tasks(
    work: Callable[..., T],
    tasks: Sequence[Any],
    n_jobs: int | None,
    title: str,
) -> list[T]:
    """Apply ``work`` to each task through joblib, and return the results in order."""
    results = dict(stream_tasks(work, tasks, n_jobs, title))
    return [results[k] for k in range(len(tasks))]


def _run_task(
    work: Callable[..., T], k: int, task: object, config: dict[str, Any]
) -> tuple[int, T]:
    # Freeing one large block tells glibc to keep freed memory. Without it a fresh worker returns
    # every temporary array to the system, and spends much of its time on page faults.
    np.empty(30 * 2**20, dtype=np.uint8)
    token = _in_task.set(True)
    try:
        # One thread avoids oversubscription, and sums alike for any n_jobs.
        with single_threaded(), config_context(**config):
            return k, work(task)
    finally:
        _in_task.reset(token)
