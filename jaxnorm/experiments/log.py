"""The log of a run: its steps, warnings and progress, and how it ended."""

import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import IO, TextIO

from jaxnorm.errors import InputError
from jaxnorm.io.files.messages import ProgressLines, WarningLines, clock, printable


class _Log:
    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.started, self.ended = file, time.monotonic(), False

    def write(self, line: str) -> None:
        if not self.ended:
            self._append(line)

    def end(self, outcome: str, cause: str = "") -> None:
        if not self.ended:
            self.ended = True
            elapsed = clock(time.monotonic() - self.started)
            self._append(f"{outcome} after {elapsed}" + (f": {cause}" if cause else ""))

    def _append(self, line: str) -> None:
        stamp = datetime.now().astimezone().isoformat(" ", "seconds")
        text = printable(line).replace("\n", "\\n")  # so that a name cannot pose as an entry
        with suppress(OSError):  # a log that cannot be written must not stop the run
            self.file.write(f"{stamp}  {text}\n".encode())


_open: list[_Log] = []


@contextmanager
def run_log(folder: Path | None, title: str) -> Iterator[Callable[[str], None]]:
    """Gives a function that adds a line to run.log in `folder`, if there is a folder."""
    if folder is None:
        yield lambda _: None
        return
    folder.mkdir(parents=True, exist_ok=True)
    # Unbuffered: each line is one write, whole and visible at once from any thread.
    with (folder / "run.log").open("ab", buffering=0) as file:
        log = _Log(file)
        _open.append(log)
        try:
            log.write(f"started {title}")
            with _copied_warnings(log.write), ProgressLines(log.write):
                yield log.write
            log.end("finished")
        except KeyboardInterrupt:
            log.end("interrupted")
            raise
        except BaseException as error:
            log.end("failed", _cause(error))
            raise
        finally:
            _open.remove(log)


def end_logs(outcome: str) -> None:
    """For a process that is about to exit without unwinding."""
    for log in list(_open):
        log.end(outcome)


def _cause(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error)
    return "".join(traceback.format_exception_only(error)).strip()


@contextmanager
def _copied_warnings(write: Callable[[str], None]) -> Iterator[None]:
    """Warnings are written, and still shown as the caller has arranged."""
    show, copy = warnings.showwarning, WarningLines(write)

    def both(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        copy(message, category, filename, lineno)
        show(message, category, filename, lineno, file, line)

    warnings.showwarning = both
    try:
        yield
    finally:
        warnings.showwarning = show
