"""Messages and progress. Both go to standard error, so that standard output can be a pipe."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jaxnorm.errors import DataWarning

_MOST_ALIKE = 50


def printable(text: str) -> str:
    """`text` with control characters escaped, as a file's content may be quoted in it."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each distinct warning once, as a plain line, up to a number from any one source."""
    shown: dict[tuple[str, int], set[str]] = {}

    def show(
        message: Warning | str, _: type[Warning], filename: str, lineno: int, *__: object
    ) -> None:
        alike = shown.setdefault((filename, lineno), set())
        if len(alike) < _MOST_ALIKE and not any(str(message) in own for own in shown.values()):
            alike.add(str(message))
            rest = " (more of this kind are not shown)" * (len(alike) == _MOST_ALIKE)
            say(f"jaxnorm: warning: {message}{rest}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


@contextmanager
def progress(description: str, total: int | None) -> Iterator[Callable[..., None]]:
    """Gives `advance(steps=1)`. The bar is drawn on a terminal only."""
    if not sys.stderr.isatty():
        yield lambda steps=1: None
        return
    from rich import progress as bars
    from rich.console import Console

    with bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(description, total=total)
        yield lambda steps=1: bar.advance(task, steps)
