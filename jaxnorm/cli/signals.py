"""End a command promptly on Ctrl-C or SIGTERM.

Python runs a handler only between the main thread's bytecodes, which one XLA call can put off for
many minutes, and at exit it waits for the other threads. But the signal's number reaches the wakeup
socket at once. A thread that waits there tidies up and ends the process, with no unwinding.
"""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NoReturn

from jaxnorm.cli.console import say
from jaxnorm.experiments.log import end_logs
from jaxnorm.io.files.atomic import abandon_drafts
from jaxnorm.progress import Listener

_OUTCOMES: dict[int, str] = {signal.SIGINT: "interrupted", signal.SIGTERM: "terminated"}
_TIDY_SECONDS = 3.5
# JAX aborts a process whose peer has gone, so each stays until the others have had their signal.
# Process 0, which they all watch, stays longest.
_PEER_SECONDS, _LEADER_SECONDS = 1.0, 2.5


@contextmanager
def ending_on_signals(display: Listener, process: int | None) -> Iterator[None]:
    """`process` is the index among several processes. The old handlers are restored at the end."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    end = partial(_end, display=display, inherited=_children(), process=process)
    watcher = threading.Thread(target=_watch, args=(reader, end), name="signals", daemon=True)
    watcher.start()
    with reader, ExitStack() as undo:
        # If a signal has come, the watcher ends the process before this join can return. So an
        # error that the signal caused in the main thread is never reported.
        undo.callback(watcher.join)
        undo.enter_context(writer)
        undo.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer.fileno()))
        for number in _OUTCOMES:
            # A shell has its background jobs ignore Ctrl-C. None is a handler outside Python.
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                undo.callback(signal.signal, number, signal.signal(number, lambda *_: None))
        yield


def _watch(reader: socket.socket, end: Callable[[int], NoReturn]) -> None:
    while received := reader.recv(1):
        if received[0] in _OUTCOMES:
            end(received[0])


def _end(number: int, *, display: Listener, inherited: set[int], process: int | None) -> NoReturn:
    outcome, status = _OUTCOMES[number], 128 + number
    # A stalled pipe or disk could hold up any of the steps.
    threading.Timer(_TIDY_SECONDS, os._exit, [status]).start()
    steps: list[Callable[[], object]] = [
        partial(end_logs, outcome),
        abandon_drafts,
        *(partial(os.kill, child, signal.SIGTERM) for child in _children() - inherited),
        display.stop,
        partial(say, f"jaxnorm: {outcome}"),
        sys.stdout.flush,
    ]
    for step in steps:
        with suppress(Exception):
            step()
    if process is not None:
        time.sleep(_PEER_SECONDS if process else _LEADER_SECONDS)
    os._exit(status)


def _children() -> set[int]:
    """The processes that this one has started, such as those of a wav.scp, where Linux tells."""
    children: set[int] = set()
    for listing in Path("/proc/self/task").glob("*/children"):
        with suppress(OSError):  # its thread has just ended
            children.update(map(int, listing.read_text().split()))
    return children
