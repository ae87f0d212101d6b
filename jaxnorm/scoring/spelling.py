"""The rule that turns a transcript into the words or characters that are compared."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Literal, NamedTuple

from jaxnorm.io.files.text import as_typed
from jaxnorm.io.language.tags import is_tag

Unit = Literal["words", "characters", "letters"]

_LOOSE_APOSTROPHE = re.compile(r"(?<!\w)'|'(?!\w)")


class Spelling(NamedTuple):
    unit: Unit = "words"
    ignore_case: bool = False
    ignore_punctuation: bool = False
    score_tags: bool = False

    def tokens(self, words: Iterable[str]) -> list[str]:
        kept = [part for word in words for part in self._parts(word)]
        if self.unit == "words":
            return kept
        return list((" " if self.unit == "characters" else "").join(kept))

    def _parts(self, word: str) -> list[str]:
        word = as_typed(word)
        if self.ignore_case:
            word = unicodedata.normalize("NFC", word.casefold())
        if is_tag(word):
            return [word] if self.score_tags else []
        if not self.ignore_punctuation or word.isalnum():
            return word.split()
        parts = "".join(map(_without_punctuation, word)).split()
        return [bare for part in parts for bare in _LOOSE_APOSTROPHE.sub("", part).split()]


def _without_punctuation(character: str) -> str:
    """Dashes and slashes separate words, and an apostrophe may belong to one."""
    category = unicodedata.category(character)
    if character == "'":
        return character
    if category == "Pd" or character == "/":
        return " "
    return "" if category.startswith("P") else character
