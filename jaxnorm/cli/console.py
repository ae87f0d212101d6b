"""Messages and progress. Both go to standard error, so that standard output can be a pipe."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from jaxnorm.cli.programs import mends
from jaxnorm.errors import DataWarning
from jaxnorm.io.files.messages import ProgressLines, WarningLines, printable
from jaxnorm.progress import Listener


def say(message: str) -> None:
    # One write, so that lines from several threads stay whole.
    sys.stderr.write(printable(message) + "\n")
    sys.stderr.flush()


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def print_cells(table: list[list[str]], *, names: int = 2) -> None:
    """A header and rows, on standard output. The first columns are `names`, the rest numbers."""
    header, *rows = [[printable(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in (header, ["-" * width for width in widths], *rows):
        cells = enumerate(zip(row, widths, strict=True))
        print("  ".join(c.ljust(w) if i < names else c.rjust(w) for i, (c, w) in cells).rstrip())


@contextmanager
def plain_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = WarningLines(_warn_named)  # type: ignore[assignment]
        yield


def progress_display() -> Listener:
    """Bars on a terminal that can redraw them, and otherwise a line now and then."""
    if not sys.stderr.isatty() or os.environ.get("TERM") in ("dumb", "unknown"):
        return ProgressLines(_say_named)
    from jaxnorm.cli.bars import Bars

    return Bars()


def _warn_named(line: str) -> None:
    if not mends(line.removeprefix("warning: ")):
        _say_named(line)


def _say_named(line: str) -> None:
    say(f"jaxnorm: {line}")
