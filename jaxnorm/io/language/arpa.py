"""Back-off language models in the ARPA format, of any order."""

import hashlib
import json
import math
import re
import unicodedata
from array import array
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float64, Int32

from jaxnorm.errors import InputError, quoted, some, warn
from jaxnorm.io.files.problems import problem
from jaxnorm.io.files.streams import PathLike
from jaxnorm.io.files.text import read_text
from jaxnorm.io.language.tags import MARKERS

_COUNT = re.compile(r"ngram\s+(\d{1,3})\s*=\s*(\d{1,15})")
_SECTION = re.compile(r"\\([1-9]\d?)-grams:")
_LEAST = -99.0  # the format's way to write log10(0)
_LOG_TEN = math.log(10)
_BLOCK = 2**20  # characters that are cut into lines at a time


class Ngrams(NamedTuple):
    """The n-grams of one order, as indices into the model's words, with natural logs."""

    words: Int32[np.ndarray, "ngrams order"]
    log_probabilities: Float64[np.ndarray, " ngrams"]
    backoffs: Float64[np.ndarray, " ngrams"]


@dataclass(frozen=True, eq=False)
class NgramModel:
    """A back-off model as its file lists it. The history of an n-gram need not be listed.

    Attributes:
        words: the 1-grams in order, with <s> and </s> if the file has them.
        orders: the 1-grams, the 2-grams and so on. Any but the first may be empty.
    """

    words: tuple[str, ...]
    orders: tuple[Ngrams, ...]

    @cached_property
    def digest(self) -> str:
        """The same for the same content, in any process."""
        sizes = [len(ngrams.words) for ngrams in self.orders]
        content = hashlib.sha256(json.dumps([self.words, sizes]).encode())
        for ngrams in self.orders:
            for values in ngrams:
                content.update(values.tobytes())
        return content.hexdigest()


def read_ngrams(path: PathLike) -> NgramModel:
    """The model in an ARPA file, plain or gzipped."""
    lines = _lines(read_text(path))
    if not any(line.strip() == "\\data\\" for _, line in lines):
        raise InputError(f"{path}: not an ARPA language model, as it has no \\data\\ line")
    entries, order, ended = _Entries(path), 0, False
    declared: dict[int, int] = {}
    seen: Counter[int] = Counter()
    for number, line in lines:
        bare = line.strip()
        if ended := bare == "\\end\\":
            break
        if bare[0] == "\\" and (section := _SECTION.fullmatch(bare)):
            order = int(section[1])
            entries.reach(order)
        elif order == 0 and (count := _COUNT.fullmatch(bare)):
            declared[int(count[1])] = int(count[2])
        else:
            seen[order] += 1
            entries.add(order, line, number)
    model = entries.model()
    if not ended:
        raise InputError(f"{path}: truncated, as it has no \\end\\ line")
    if not model.words:
        raise InputError(f"{path}: the language model has no 1-grams")
    if len(model.orders) > 1 and (absent := [one for one in MARKERS if one not in model.words]):
        warn(
            f"{path} has no {' and no '.join(absent)}, so it cannot say how sentences begin or "
            "end; if it marks that in another way, rename its marks"
        )
    for size, promised in declared.items():
        if seen[size] != promised:
            warn(f"{path}: the header counts {promised} {size}-grams, but there are {seen[size]}")
    return model


def from_bigrams(
    unigrams: Mapping[str, float],
    backoffs: Mapping[str, float],
    bigrams: Mapping[str, Mapping[str, float]],
) -> NgramModel:
    """From natural logs by word, and by history and word, as the first release saved them."""
    # A history such as <s> needed no probability of its own.
    never = _natural_log("-inf")
    unigrams = {**unigrams, **{word: never for word in bigrams if word not in unigrams}}
    index = {word: position for position, word in enumerate(unigrams)}
    singles, pairs = _Section(1), _Section(2)
    for word, score in unigrams.items():
        singles.append([index[word]], score, backoffs.get(word, 0.0))
    for history, row in bigrams.items():
        for word, score in row.items():
            pairs.append([index[history], index[word]], score, 0.0)
    return NgramModel(tuple(unigrams), (singles.ngrams(), pairs.ngrams()))


class _Section:
    """The n-grams of one order so far, packed: as Python objects they take ten times the room."""

    def __init__(self, order: int) -> None:
        self.order = order
        self.words, self.line_numbers = array("i"), array("i")
        self.scores, self.backoffs = array("d"), array("d")

    def append(self, words: list[int], score: float, backoff: float, line_number: int = 0) -> None:
        self.words.fromlist(words)
        self.scores.append(score)
        self.backoffs.append(backoff)
        self.line_numbers.append(line_number)

    def ngrams(self) -> Ngrams:
        words = np.asarray(self.words, np.int32).reshape(-1, self.order)
        return Ngrams(words, np.asarray(self.scores), np.asarray(self.backoffs))


class _Entries:
    """Checks and gathers the lines of a file's sections."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self.index: dict[str, int] = {}  # of each 1-gram, as the file spells it
        self.composed_index: dict[str, int] = {}
        self.sections: list[_Section] = []

    def reach(self, order: int) -> None:
        while len(self.sections) < order:
            self.sections.append(_Section(len(self.sections) + 1))

    def add(self, order: int, line: str, number: int) -> None:
        # Other kinds of space belong to a word, as they do for the tools that write these files.
        fields = line.replace("\t", " ").split(" ")
        if "" in fields:
            fields = [field for field in fields if field]
        spare = len(fields) - 1 - order
        score = _natural_log(fields[0])
        backoff = _natural_log(fields[-1]) if spare == 1 else 0.0
        if order == 0 or spare not in (0, 1) or not math.isfinite(score + backoff):
            expected = f"LOG10PROB, {order} word(s), [BACKOFF]"
            self._fault(number, f"expected {expected}, found {quoted(line.strip())}")
            return
        words = fields[1 : 1 + order]
        indices = self._new_word(words[0], number) if order == 1 else self._find(words, number)
        if indices:
            self.sections[order - 1].append(indices, score, backoff, number)

    def model(self) -> NgramModel:
        words = self._spellings()
        return NgramModel(words, tuple(self._distinct(one, words) for one in self.sections))

    def _new_word(self, word: str, number: int) -> list[int] | None:
        if word in self.index:
            self._fault(number, f"duplicate 1-gram {quoted(word)}; remove one")
            return None
        position = self.index[word] = len(self.index)
        self.composed_index.setdefault(_composed(word), position)
        return [position]

    def _find(self, words: list[str], number: int) -> list[int] | None:
        try:
            return [self.index[word] for word in words]
        except KeyError:
            pass  # rare, so only now is it worth trying other spellings
        found = [self.index.get(w, self.composed_index.get(_composed(w), -1)) for w in words]
        if -1 in found:
            unknown = quoted(words[found.index(-1)])
            self._fault(number, f"{unknown} is in a {len(words)}-gram but not among the 1-grams")
            return None
        return found

    def _spellings(self) -> tuple[str, ...]:
        """Composed, as in lexicons, except where that would make two 1-grams into one."""
        composed = {word: _composed(word) for word in self.index}
        composed |= {w.upper(): w for w in MARKERS if w.upper() in composed and w not in composed}
        uses = Counter(composed.values())
        if twice := [word for word, count in uses.items() if count > 1]:
            warn(
                f"{self.path}: several Unicode spellings of {some(twice)} are kept apart; "
                "only the composed one (NFC) matches a lexicon"
            )
        return tuple(new if uses[new] == 1 else old for old, new in composed.items())

    def _distinct(self, section: _Section, words: Sequence[str]) -> Ngrams:
        ngrams = section.ngrams()
        repeated = _repeats(ngrams.words)
        if not repeated.any():
            return ngrams
        for row in np.flatnonzero(repeated):
            text = quoted(" ".join(words[index] for index in ngrams.words[row]))
            message = f"duplicate {section.order}-gram {text}; remove one"
            self._fault(section.line_numbers[row], message)
        return Ngrams(*(values[~repeated] for values in ngrams))

    def _fault(self, number: int, message: str) -> None:
        problem(f"{self.path}, line {number}: {message}")


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, with their numbers, and never all in memory at once."""
    start, number = 0, 0
    while start < len(text):
        stop = text.find("\n", start + _BLOCK)
        stop = len(text) if stop < 0 else stop
        for line in text[start:stop].split("\n"):
            number += 1
            if line and not line.isspace():
                yield number, line
        start = stop + 1


def _repeats(rows: Int32[np.ndarray, "ngrams order"]) -> Bool[np.ndarray, " ngrams"]:
    """Which rows equal an earlier one."""
    ranking = np.lexsort(rows.T[::-1])  # stable, so the earliest of equal rows leads
    ranked = rows[ranking]
    repeated = np.zeros(len(rows), bool)
    repeated[ranking[1:]] = (ranked[1:] == ranked[:-1]).all(axis=1)
    return repeated


def _composed(word: str) -> str:
    return unicodedata.normalize("NFC", word)


def _natural_log(field: str) -> float:
    try:
        value = float(field)
    except ValueError:
        return math.nan
    return (_LEAST if value < _LEAST else value) * _LOG_TEN
