"""Faults that a reader can step over, so that `jaxnorm info` lists them all in one go."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from jaxnorm.errors import InputError

_found: ContextVar[list[str] | None] = ContextVar("problems", default=None)


def problem(message: str) -> None:
    """Raise `InputError` or, within `collect_problems`, note the message and return."""
    found = _found.get()
    if found is None:
        raise InputError(message)
    found.append(message)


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
