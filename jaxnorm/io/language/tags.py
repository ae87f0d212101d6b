"""The marks in a transcript that are not spoken words."""

import re
from collections.abc import Iterable

from jaxnorm.io.files.text import split_words

UNKNOWN = "<unk>"
MARKERS = ("<s>", "</s>")
_IGNORED = "ignore_time_segment_in_scoring"

_TAG = re.compile(r"\[.+\]|<.+>|\{.+\}|\+\+.+\+\+|!SIL", re.IGNORECASE)
_SPACED_TAG = re.compile(r"(?<!\S)(\[\w[\w -]*\]|<\w[\w -]*>)(?!\S)")


def is_tag(word: str) -> bool:
    """Whether it is such as [noise], <unk>, {cough}, ++breath++ or !SIL."""
    return not word[:1].isalnum() and bool(_TAG.fullmatch(word))


def is_noise(word: str) -> bool:
    """Whether it is a tag for a sound. <unk> stands for speech."""
    return is_tag(word) and word.lower() not in (UNKNOWN, *MARKERS)


def is_ignored(words: Iterable[str] | None) -> bool:
    """Whether a transcript is NIST's mark for a stretch that nobody transcribed."""
    return any(word.lower() == _IGNORED for word in words or ())


def unknown_word(lexicon: Iterable[str]) -> str | None:
    """<unk> as the lexicon spells it, if it has it."""
    return next((word for word in lexicon if word.lower() == UNKNOWN), None)


def spoken_words(line: str) -> tuple[str, ...]:
    """A transcript less <s> and </s>. A tag of several words, as [door slam], becomes one."""
    joined = _SPACED_TAG.sub(lambda tag: "_".join(tag[0].split()), line)
    return tuple(word for word in split_words(joined) if word.lower() not in MARKERS)
