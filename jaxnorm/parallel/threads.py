"""Keep every core of a CPU busy."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from typing import TypeVar

import jax
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
U = TypeVar("U")

_MOST_THREADS = 8


def workers() -> int:
    """With several devices there is one, as collectives must start in the same order on each."""
    return min(_cores(), _MOST_THREADS) if jax.local_device_count() == 1 else 1


def fills_every_core() -> bool:
    return max(workers(), jax.local_device_count()) >= _cores()


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For a time. Our matrices are small, and OpenBLAS's idle threads spin on XLA's cores."""
    if os.environ.get("OPENBLAS_NUM_THREADS") == "1":
        yield
        return
    with _libraries().limit(limits=1, user_api="blas"):
        yield


@cache
def _libraries() -> ThreadpoolController:
    import_module("scipy.linalg")  # whose own OpenBLAS serves JAX
    return ThreadpoolController()


def threaded(function: Callable[[T], U], items: Iterable[T], threads: int = 0) -> Iterator[U]:
    """`map`, in order, with a few items in flight.

    XLA runs a scan on one core, so concurrent batches are what fills a CPU.
    """
    threads = threads or workers()
    x64 = bool(jax.config.read("jax_enable_x64"))

    def call(item: T) -> U:
        with jax.enable_x64(x64):  # the setting is local to a thread
            return function(item)

    pool, wait = ThreadPoolExecutor(threads), True
    pending: deque[Future[U]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(call, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except (KeyboardInterrupt, SystemExit, GeneratorExit):
        # A running call cannot be stopped, and ends on its own. An interruption of the caller's
        # loop arrives here as GeneratorExit.
        wait = False
        raise
    finally:
        pool.shutdown(wait, cancel_futures=True)
