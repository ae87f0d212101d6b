"""Progress bars on a terminal."""

import sys
import threading
import time

from rich.console import Console
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from jaxnorm.io.files.messages import printable, time_left
from jaxnorm.progress import Listener, Task

_FLICKER_SECONDS = 0.5  # an inner task gets no bar until it has lasted this long
_BAR_WIDTH = 24


class Bars(Listener):
    """A bar for each open task. With none open the screen is clear, for a command's own output."""

    def __init__(self) -> None:
        super().__init__()
        self._console = Console(file=sys.stderr)
        self._live: Live | None = None
        self._stopped = False
        self._lock = threading.RLock()

    def opened(self, task: Task) -> None:
        with self._lock:
            super().opened(task)
            if not self._live and not self._stopped:
                self._live = Live(
                    console=self._console,
                    get_renderable=self._table,
                    transient=True,
                    redirect_stdout=False,
                )
                self._live.start(refresh=True)

    def closed(self, task: Task) -> None:
        with self._lock:
            if self.tasks == [task]:
                self._clear()
            super().closed(task)

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            self._clear()

    def _clear(self) -> None:
        live, self._live = self._live, None
        if live:
            live.stop()

    def _table(self) -> Table:
        now, table = time.monotonic(), Table.grid(padding=(0, 1))
        tasks = list(self.tasks)
        lasting = [task for task in tasks[1:] if now - task.started >= _FLICKER_SECONDS]
        for depth, task in enumerate(tasks[:1] + lasting):
            name = Text("  " * depth + printable(task.description), no_wrap=True)
            bar = ProgressBar(task.total, task.done, _BAR_WIDTH) if task.total else ""
            table.add_row(name, bar, _count(task), time_left(task, now))
        return table


def _count(task: Task) -> str:
    if task.forecast:
        return f"{task.done}%"
    return f"{task.done:,}/{task.total:,}" if task.total else f"{task.done or ''}"
