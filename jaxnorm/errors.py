"""How jaxnorm tells users about their input."""

import difflib
import re
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """A file, array or setting cannot be used. The message names the cause and the remedy."""

    def __str__(self) -> str:
        # A damaged file can hold a "key" of any length. No file's name is this long.
        return re.sub(r"[^\s/]{300,}", lambda m: f"{m[0][:40]}...{m[0][-20:]}", super().__str__())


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
