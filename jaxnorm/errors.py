"""How jaxnorm tells users about their input."""

import difflib
import re
import warnings
from collections.abc import Collection, Iterable

_WHOLE, _HEAD, _TAIL = 200, 80, 40  # characters
_BYTES = 32


class InputError(ValueError):
    """A file, array or setting cannot be used. The message names the cause and the remedy."""

    def __str__(self) -> str:
        # For words that reach a message without `quoted`. No file's name is this long.
        return re.sub(r"[^\s/]{300,}", lambda m: shortened(m[0]), super().__str__())


class DataWarning(UserWarning):
    """Part of the data was skipped, or an estimator backed off."""


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def shortened(text: str) -> str:
    """`text` or, if it is long, its two ends around "...". A damaged file can hold any length."""
    return text if len(text) <= _WHOLE else f"{text[:_HEAD]}...{text[-_TAIL:]}"


def quoted(text: str | bytes) -> str:
    """Text from a file, as a message quotes it. Of raw bytes, only the first few say anything."""
    if isinstance(text, bytes):
        return repr(text if len(text) <= _BYTES else text[:_BYTES] + b"...")
    return repr(shortened(text))


def suggest(name: str, valid: Iterable[str]) -> str:
    """The end of a message that offers the valid name nearest to `name`, if one is near."""
    by_lower = {option.lower(): option for option in valid}
    near = difflib.get_close_matches(name.lower(), by_lower, n=1)
    return f"; did you mean {quoted(by_lower[near[0]])}?" if near else ""


def suggest_or_list(name: str, valid: Collection[str]) -> str:
    """As `suggest`, but if no valid name is near, it lists them all."""
    return suggest(name, valid) or f"; choose from {', '.join(valid)}"


def some(names: Iterable[str], most: int = 5) -> str:
    """A list of names that stays short enough for a message."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(shortened, names[:most])) + rest
