"""Faults that a reader can step over, so that `jaxnorm info` lists them all in one go."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

from jaxnorm.errors import InputError, some, warn

_MOST_CAUSES = 10
_found: ContextVar[list[str] | None] = ContextVar("problems", default=None)


def problem(message: str) -> None:
    """Raise `InputError` or, within `collect_problems`, note the message and return."""
    found = _found.get()
    if found is None:
        raise InputError(message)
    found.append(message)


def remark(message: str) -> None:
    """Within `collect_problems`, note a fault that stops only some commands."""
    if _found.get() is not None:
        problem(message)


@contextmanager
def survivable() -> Iterator[None]:
    """Within `collect_problems`, an `InputError` ends this block alone."""
    try:
        yield
    except InputError as error:
        if _found.get() is None:
            raise
        problem(str(error))


@contextmanager
def collect_problems() -> Iterator[list[str]]:
    found: list[str] = []
    token = _found.set(found)
    try:
        with survivable():
            yield found
    finally:
        _found.reset(token)


def lose(faults: Mapping[str, str], total: int, fate: str = "left out") -> None:
    """Go on without the utterances that have these faults, and say so.

    If they are half of the `total` or more, the input as a whole is wrong, which is an error.
    """
    if not faults:
        return
    causes = list(dict.fromkeys(faults.values()))
    if _found.get() is not None:
        for cause in causes:
            problem(cause)
    elif 2 * len(faults) >= total:
        others = f" ({len(faults)} of {total} utterances cannot be used)" * (len(faults) > 1)
        raise InputError(causes[0] + others)
    else:
        for cause in causes[:_MOST_CAUSES]:
            warn(cause)
        warn(f"{len(faults)} of {total} utterances cannot be used, and are {fate}: {some(faults)}")
