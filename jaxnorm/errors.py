"""How jaxnorm tells users about their input."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A file, array or setting cannot be used. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """Part of the data was skipped, or an estimator backed off."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def suggest(name: str, valid: Iterable[str]) -> str:
    """The end of a message that offers the valid name nearest to `name`, if one is near."""
    by_lower = {option.lower(): option for option in valid}
    near = difflib.get_close_matches(name.lower(), by_lower, n=1)
    return f"; did you mean {by_lower[near[0]]!r}?" if near else ""


def some(names: Iterable[str], most: int = 5) -> str:
    """A list of names that stays short enough for a message."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
