"""How far the long steps have come.

Work only counts its steps here. Whatever shows them reads `open_tasks` at its own pace, so a
step is cheap, and a task is seen even while it is stuck in one long call.
"""

import threading
import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol, TypeVar

T = TypeVar("T")


class Advance(Protocol):
    def __call__(self, steps: int = 1) -> None: ...


@dataclass(eq=False)
class Task:
    """`started` and `advanced`, the time of the latest step, are on the monotonic clock."""

    description: str
    total: int | None
    done: int = 0
    started: float = field(default_factory=time.monotonic)
    advanced: float = 0.0

    def advance(self, steps: int = 1) -> None:
        with _lock:
            self.advanced = time.monotonic()
            self.done += steps


# Reentrant, as collecting an abandoned `tracked` closes its task at any point.
_lock = threading.RLock()
_open: list[Task] = []


@contextmanager
def task(description: str, total: int | None) -> Iterator[Advance]:
    """Gives `advance(steps=1)`, which any thread may call. A task opened inside is a part of it."""
    own = Task(description, total)
    with _lock:
        _open.append(own)
    try:
        yield own.advance
    finally:
        with _lock:
            _open.remove(own)


def tracked(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """`items` as a task. An item is done when the next is asked for."""
    if total is None and isinstance(items, Sized):
        total = len(items)
    with task(description, total) as advance:
        for item in items:
            yield item
            advance()


def open_tasks() -> list[Task]:
    """The tasks under way, outermost first."""
    with _lock:
        return list(_open)
