"""Warnings and progress as plain lines, the same on standard error and in a log."""

import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Self

from jaxnorm.progress import Listener, Task

_MOST_ALIKE = 50
_LINE_SECONDS = 10.0
_LONG_SECONDS = 3.0  # shorter tasks are not worth a mention


def printable(text: str) -> str:
    """`text` with control characters escaped, as a file's content may be quoted in it."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


class WarningLines:
    """A `warnings.showwarning` that writes each distinct one once, up to a number from a source."""

    def __init__(self, write: Callable[[str], None]) -> None:
        self._write = write
        self._shown: dict[tuple[str, int], set[str]] = {}

    def __call__(
        self, message: Warning | str, _: type[Warning], filename: str, lineno: int, *__: object
    ) -> None:
        text = str(message)
        alike = self._shown.setdefault((filename, lineno), set())
        if len(alike) < _MOST_ALIKE and not any(text in shown for shown in self._shown.values()):
            alike.add(text)
            rest = " (more of this kind are not shown)" * (len(alike) == _MOST_ALIKE)
            self._write(f"warning: {text}{rest}")


class ProgressLines(Listener):
    """Now and then, writes one line for all the long tasks under way."""

    def __init__(self, write: Callable[[str], None]) -> None:
        super().__init__()
        self._write = write
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._report, name="progress", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return super().__enter__()

    def __exit__(self, *error: object) -> None:
        super().__exit__(*error)
        self._thread.join()

    def stop(self) -> None:
        self._stopped.set()

    def _report(self) -> None:
        while not self._stopped.wait(_LINE_SECONDS):
            if line := progress_line(list(self.tasks), time.monotonic()):
                with suppress(OSError):  # the work goes on when nobody is reading
                    self._write(line)


def progress_line(tasks: Sequence[Task], now: float) -> str:
    """Such as "run 25%, 9:00 left > searching 40%, 0:31 left"."""
    long = [task for task in tasks if now - task.started >= _LONG_SECONDS]
    return " > ".join(_state(task, now) for task in long)


def time_left(task: Task, now: float) -> str:
    """Or, while there is no estimate, the time spent."""
    left = task.seconds_left(now)
    return f"{clock(now - task.started)} so far" if left is None else f"{clock(left)} left"


def clock(seconds: float) -> str:
    minutes, second = divmod(round(seconds), 60)
    hour, minute = divmod(minutes, 60)
    return f"{hour}:{minute:02}:{second:02}" if hour else f"{minute}:{second:02}"


def _state(task: Task, now: float) -> str:
    if task.total:
        percent = min(100 * task.done // task.total, 100)
        return f"{task.description} {percent}%, {time_left(task, now)}"
    count = f" {task.done:,} done" if task.done else ""
    return f"{task.description}{count}, {time_left(task, now)}"
