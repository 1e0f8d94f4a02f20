"""How a CPU's cores are used.

Torch splits each operation among its threads, which then wait for one another. When another job
holds a core, each of a fit's thousands of small operations waits out a time slice. So here every
operation runs on one thread, and large work is cut into blocks, which threads take as they come
free. No result then depends on the load, or on the number of threads.

`torch.set_num_threads` would change what other threads inherit. OpenMP's and MKL's own counts
belong to the calling thread alone.
"""

import ctypes
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

import torch

from torchcure._torch_internals import library_path

Item = TypeVar("Item")
Result = TypeVar("Result")

# The Python between operations runs on one thread at a time, and more would only queue for it.
_MOST_THREADS = 8


class _Helpers(threading.local):
    """Those that this thread may call on."""

    pool: ThreadPoolExecutor | None = None
    count = 0


_helpers = _Helpers()


@contextmanager
def one_thread() -> Iterator[None]:
    """Run this thread's operations serially, and keep its other cores for `shared`.

    On a build of torch whose count is not a thread's own, nothing changes.
    """
    with ExitStack() as stack:
        if (threads := _go_serial(stack)) > 1 and torch.get_num_threads() == 1:
            count = min(threads, _MOST_THREADS) - 1
            # A pool starts its threads only when it is given work.
            pool = stack.enter_context(ThreadPoolExecutor(count, "torchcure", _go_serial))
            stack.callback(vars(_helpers).clear)
            _helpers.pool, _helpers.count = pool, count
        yield


def shared(
    function: Callable[[Item], Result], items: Sequence[Item], device: torch.device
) -> list[Result]:
    """`function` of each item, in order. Within `one_thread`, helpers take some of the items.

    An item should be worth a millisecond or more, and must not write what another reads.
    """
    if len(items) < 2 or torch.compiler.is_compiling() or device.type != "cpu":
        return [function(item) for item in items]
    pool, results = _helpers.pool, dict[int, Result]()
    waiting = list(reversed(range(len(items))))
    is_inference, has_grad = torch.is_inference_mode_enabled(), torch.is_grad_enabled()

    def work() -> None:
        try:
            with torch.inference_mode(is_inference), torch.set_grad_enabled(has_grad):
                while (index := _next(waiting)) is not None:
                    results[index] = function(items[index])
        finally:  # After an error or Ctrl-C, nobody starts another item.
            waiting.clear()

    jobs = _submit(pool, work, min(_helpers.count, len(items) - 1)) if pool else []
    work()
    for job in jobs:
        if not job.cancel():  # One that never got a core is not waited for.
            job.result()
    return [results[index] for index in range(len(items))]


def _submit(pool: ThreadPoolExecutor, work: Callable[[], None], count: int) -> list[Future[None]]:
    """Ask up to `count` threads to work. There may be none, as when the main thread has ended."""
    jobs = []
    for _ in range(count):
        try:
            jobs.append(pool.submit(work))
        except RuntimeError:
            pool.shutdown()  # A refused job may be queued all the same, and must not run unseen.
            break
    return jobs


def _next(waiting: list[int]) -> int | None:
    with suppress(IndexError):
        return waiting.pop()
    return None


def _go_serial(undo: ExitStack | None = None) -> int:
    """Return how many threads torch had. Asking also makes it set a new thread's counts now."""
    threads, undo = torch.get_num_threads(), undo or ExitStack()
    if threads > 1 and (set_openmp := _exported("omp_set_num_threads")):
        undo.callback(set_openmp, threads)
        set_openmp(1)
        if set_mkl := _exported("MKL_Set_Num_Threads_Local"):
            undo.callback(set_mkl, set_mkl(1))
    return threads


@cache
def _exported(name: str) -> Any:
    """A C function of the libraries that torch has loaded, or None."""
    # Elsewhere a library's handle also finds the symbols of those that it needs.
    own = library_path()
    for library in ("libiomp5md.dll", "torch_cpu.dll") if sys.platform == "win32" else (own,):
        with suppress(OSError, AttributeError):
            return getattr(ctypes.CDLL(library), name)
    return None
