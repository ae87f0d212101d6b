"""How far the long steps have come.

Work only counts its steps. A listener reads the counts at its own pace, so a step is cheap, and a
task is seen even while it is stuck in one long call.
"""

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Protocol, Self, TypeVar

T = TypeVar("T")


class Advance(Protocol):
    def __call__(self, steps: int = 1) -> None: ...


@dataclass(eq=False)
class Task:
    """`started` and `advanced`, the time of the latest step, are on the monotonic clock.

    If its steps are unequal, `done` is in percent, and `forecast` gives the seconds left at a time.
    """

    description: str
    total: int | None
    done: int = 0
    started: float = field(default_factory=time.monotonic)
    advanced: float = 0.0
    forecast: Callable[[float], float | None] | None = None
    _step: int = 1
    _lock: threading.Lock = field(default_factory=threading.Lock, repr=False)

    def advance(self, steps: int = 1) -> None:
        with self._lock:
            self.advanced = time.monotonic()
            self.done += steps
            self._step = max(self._step, steps)

    def seconds_left(self, now: float) -> float | None:
        """At the pace so far. None before the first step, or if the last takes unusually long."""
        if self.forecast:
            return self.forecast(now)
        done = self.done
        if not self.total or not done:
            return None
        elapsed = now - self.started
        pace = (self.advanced - self.started) / done
        # The step under way counts too, once it has taken longer than the others.
        soon = done + self._step
        if elapsed > pace * soon:
            return elapsed / soon * (self.total - soon) if soon < self.total else None
        return max(pace * self.total - elapsed, 0.0)


class Listener:
    """Within a `with` block, `tasks` holds those begun in it and still open, outermost first."""

    def __init__(self) -> None:
        self.tasks: list[Task] = []

    def __enter__(self) -> Self:
        _listeners.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        _listeners.remove(self)
        self.stop()

    def opened(self, task: Task) -> None:
        self.tasks.append(task)

    def stepped(self, task: Task) -> None:
        """Called in the thread that took the step."""

    def closed(self, task: Task) -> None:
        self.tasks.remove(task)

    def stop(self) -> None:
        """Show nothing more. Any thread may call this, and more than once."""


_listeners: list[Listener] = []


def task(description: str, total: int | None) -> AbstractContextManager[Advance]:
    """Gives `advance(steps=1)`, which any thread may call. A task opened inside is a part of it."""
    return under_way(Task(description, total))


@contextmanager
def under_way(current: Task) -> Iterator[Advance]:
    """As `task`, for one that the caller has made."""
    listeners = list(_listeners)

    def advance(steps: int = 1) -> None:
        current.advance(steps)
        for listener in listeners:
            listener.stepped(current)

    for listener in listeners:
        listener.opened(current)
    try:
        yield advance
    finally:
        for listener in listeners:
            listener.closed(current)


def tracked(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """`items` as a task. An item is done when the next is asked for."""
    if total is None and isinstance(items, Sized):
        total = len(items)
    with task(description, total) as advance:
        for item in items:
            yield item
            advance()
