"""Words, and the units they are made of.

A unit is one HMM state of a phone between two neighbours in one word. Graphs and alignments are
written in units, and each model ties the units to its own states. So a graph is built once, and
any model can learn from any other's alignment.

With context across words, a word's first states have one more unit for each phone that may end the
word before, and its last states one for each that may begin the next. Its plain units then stand
beside a pause. Last come the further kinds of each silence state, which no graph holds.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxnorm.errors import InputError, some, warn
from jaxnorm.io.language.arpa import NgramModel
from jaxnorm.io.language.tags import MARKERS, UNKNOWN, is_noise, unknown_word
from jaxnorm.numerics.runs import ranks_in_runs
from jaxnorm.search.grammar import Grammar

Lexicon = Mapping[str, tuple[tuple[str, ...], ...]]
_Indices = Int[np.ndarray, "*#shape"] | int

# Phone 0 is silence, and as a neighbour it is the edge of the word.
SILENCE = 0
SILENCE_UNITS = (0, 1, 2)
PHONE_STATES = 3
SILENCE_KINDS = 16
_MARKS = set(MARKERS)


class Units(NamedTuple):
    """What each unit is. Its `word` is -1 if words share it.

    `across` has 1 if its left neighbour is a phone of another word, plus 2 if its right one is.
    """

    phone: Int[np.ndarray, " units"]
    state: Int[np.ndarray, " units"]
    left: Int[np.ndarray, " units"]
    right: Int[np.ndarray, " units"]
    word: Int[np.ndarray, " units"]
    across: Int[np.ndarray, " units"]


class Spellings(NamedTuple):
    """All pronunciations, in the order of the lexicon, with their units end to end.

    `opens` and `closes` are the contexts that one is to the word before and to the word after.
    """

    word: Int[np.ndarray, " spellings"]
    first: Int[np.ndarray, " spellings"]
    size: Int[np.ndarray, " spellings"]
    opens: Int[np.ndarray, " spellings"]
    closes: Int[np.ndarray, " spellings"]
    units: Int[np.ndarray, " cells"]

    def units_of(self, spelling: int) -> Int[np.ndarray, " states"]:
        return self.units[self.first[spelling] :][: self.size[spelling]]


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """The words that can be recognized. Without a language model, all are equally likely.

    `fillers` are noises that the language model lacks, with their log-probabilities. Context
    across words goes `reach` states into a word. If some words are `told_apart`, only they have
    units of their own.
    """

    lexicon: dict[str, tuple[tuple[str, ...], ...]]
    states_per_phone: int
    language_model: NgramModel | None
    cross_word: bool = False
    fillers: dict[str, float] = field(default_factory=dict)
    silence_kinds: int = 1
    reach: int = 1
    told_apart: tuple[str, ...] | None = None

    # Equal by content, so that a vocabulary read from a file finds the graphs already built.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Vocabulary) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @cached_property
    def _content(self) -> str:
        model = self.language_model and self.language_model.digest
        sizes = self.states_per_phone, self.cross_word, self.silence_kinds, self.reach
        return repr((self.lexicon, model, self.fillers, sizes, self.told_apart))

    @cached_property
    def words(self) -> tuple[str, ...]:
        return tuple(self.lexicon)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {word: place for place, word in enumerate(self.words)}

    def indices(self, words: Iterable[str]) -> Int[np.ndarray, " words"]:
        return np.array([self._places[word] for word in words], int)

    def names(self, spellings: Int[np.ndarray, " words"]) -> list[str]:
        return [self.words[word] for word in self.spellings.word[spellings].tolist()]

    @cached_property
    def decodable(self) -> Bool[np.ndarray, " words"]:
        """Which words the search may put out. The others can only be aligned."""
        known = set(self.language_model.words if self.language_model else self.words)
        known = (known | self.fillers.keys()) - _MARKS
        return np.array([word in known for word in self.words], bool)

    def grammar(self, order: int | None = None) -> Grammar:
        """The language model over `words`, cut to an order."""
        if order not in self._grammars:
            words = [f"{word} " if word in _MARKS else word for word in self.words]
            made = Grammar(self.language_model, words, order=order, fillers=self.fillers)
            self._grammars[order] = made
        return self._grammars[order]

    @cached_property
    def _grammars(self) -> dict[int | None, Grammar]:
        return {}

    @cached_property
    def phones(self) -> tuple[str, ...]:
        return ("", *sorted(_phones(self.lexicon)))

    @cached_property
    def unknown_phones(self) -> tuple[int, ...]:
        """The phones that only <unk> has. They model any speech that the lexicon lacks."""
        unknown = unknown_word(self.lexicon)
        known = _phones({word: said for word, said in self.lexicon.items() if word != unknown})
        return tuple(at for at, name in enumerate(self.phones) if name and name not in known)

    @property
    def has_whole_words(self) -> bool:
        return self.states_per_phone != PHONE_STATES

    @property
    def contexts(self) -> int:
        """How many neighbours a word tells apart. The first is a pause."""
        return len(self.phones) if self.cross_word else 1

    @cached_property
    def _plain(self) -> tuple[Int[np.ndarray, "units 5"], Spellings]:
        """The units within words, in order of first use, which saved models depend on."""
        phones = {name: index for index, name in enumerate(self.phones)}
        units = {(SILENCE, state, SILENCE, SILENCE, -1): state for state in SILENCE_UNITS}
        cells: list[int] = []
        rows, told_apart = [], set(self.words if self.told_apart is None else self.told_apart)
        for word, (name, prons) in enumerate(self.lexicon.items()):
            owner = word if name in told_apart else -1
            for names in prons:
                run, first = [SILENCE, *(phones[name] for name in names), SILENCE], len(cells)
                cells += [
                    units.setdefault((phone, state, left, right, owner), len(units))
                    for left, phone, right in zip(run, run[1:], run[2:], strict=False)
                    for state in range(self.states_per_phone)
                ]
                contexts = (run[1], run[-2]) if self.cross_word else (SILENCE, SILENCE)
                rows.append((word, first, len(cells) - first, *contexts))
        columns = [*np.array(rows, np.int32).reshape(-1, 5).T, np.array(cells, np.int32)]
        return np.array(list(units), np.int32), Spellings._make(columns)

    @property
    def spellings(self) -> Spellings:
        return self._plain[1]

    @cached_property
    def _variants(self) -> Int[np.ndarray, "3 plain"]:
        """The left and right contexts that each plain unit tells apart, and its first variant."""
        phone, state, left, right, _ = self._plain[0].T
        sees_left = (left == SILENCE) & (state < self.reach)
        sees_right = (right == SILENCE) & (state >= self.states_per_phone - self.reach)
        lefts, rights = np.where([sees_left, sees_right] & (phone != SILENCE), self.contexts, 1)
        more = lefts * rights - 1
        return np.array([lefts, rights, len(phone) + np.cumsum(more) - more], np.int32)

    @property
    def unit_count(self) -> int:
        """About how many `units` there are, without making them."""
        lefts, rights, _ = self._variants
        return int(np.sum(lefts * rights, dtype=int))

    def beside(self, units: _Indices, left: _Indices, right: _Indices) -> np.ndarray:
        """Plain units as they are in a word between these contexts."""
        lefts, rights, first = self._variants[:, units]
        variant = left % lefts * rights + right % rights
        return np.where(variant == 0, units, first + variant - 1)

    @cached_property
    def units(self) -> Units:
        plain, (lefts, rights, _) = np.pad(self._plain[0], ((0, 0), (0, 1))), self._variants
        more = lefts * rights - 1
        variants = Units(*np.repeat(plain, more, axis=0).T)
        left, right = np.divmod(ranks_in_runs(more).astype(np.int32) + 1, rights.repeat(more))
        # A unit that sees across an edge has SILENCE, which is 0, for its neighbour there.
        variants = variants._replace(
            left=variants.left + left,
            right=variants.right + right,
            across=np.sign(left) + 2 * np.sign(right),
        )
        kinds = np.tile(plain[: len(SILENCE_UNITS)], (self.silence_kinds - 1, 1))
        return Units(*map(np.concatenate, zip(plain.T, variants, kinds.T, strict=True)))

    @cached_property
    def opening(self) -> Bool[np.ndarray, " units"]:
        """Which units a word can begin with."""
        phone, state, left, _, _, across = self.units
        return (phone != SILENCE) & (state == 0) & ((left == SILENCE) | (across % 2 == 1))

    @cached_property
    def silence_units(self) -> Int[np.ndarray, "silence kinds"]:
        return np.flatnonzero(self.units.phone == SILENCE).reshape(self.silence_kinds, -1).T

    def frame_weights(self, units: Int[np.ndarray, " frames"], silence: float) -> np.ndarray:
        """1 for speech, `silence` for silence and 0 for a frame with no unit."""
        weights = np.where(self.units.phone[units] == SILENCE, silence, 1)
        return (weights * (units >= 0)).astype(np.float32)

    @cached_property
    def monophones(self) -> Int[np.ndarray, " units"]:
        """The tying that ignores neighbours."""
        phone, state = self.units.phone, self.units.state
        spoken = len(SILENCE_UNITS) + (phone - 1) * self.states_per_phone + state
        return np.where(phone == SILENCE, state, spoken).astype(np.int32)


def build_vocabulary(
    spoken: Sequence[str],
    lexicon: Lexicon | None,
    language_model: NgramModel | None,
    frames_per_word: float,
) -> Vocabulary:
    """Phone models from the lexicon or, without one, a whole-word model for each spoken word.

    `spoken` is the training text. A noise in it that the lexicon lacks is a phone of its own.
    """
    counts = Counter(spoken)
    if lexicon is None:
        # About four frames a state leaves room for words spoken at twice the usual pace.
        states = int(np.clip(frames_per_word // 4, 4, 16))
        usable: dict[str, tuple[tuple[str, ...], ...]] = {w: ((w,),) for w in sorted(counts)}
    else:
        noises = {word: ((word,),) for word in counts if is_noise(word)}
        states, usable = PHONE_STATES, _trainable({**noises, **lexicon}, counts)
    modelled = set(language_model.words if language_model else usable)
    if modelled.isdisjoint(usable):
        raise InputError(
            "no word is in the training transcripts, the lexicon and the language model alike; "
            "check that they use the same spelling and case"
        )
    fillers = {
        word: float(np.log(counts[word] / len(spoken)))
        for word in sorted(usable.keys() & counts.keys() - modelled)
        if is_noise(word) or word.lower() == UNKNOWN
    }
    return Vocabulary(usable, states, language_model, fillers=fillers, silence_kinds=SILENCE_KINDS)


def _trainable(lexicon: Lexicon, spoken: Iterable[str]) -> dict[str, tuple[tuple[str, ...], ...]]:
    """The pronunciations whose phones all occur in the training text."""
    heard = _phones({word: lexicon[word] for word in spoken if word in lexicon})
    usable = {w: tuple(p for p in lexicon[w] if heard.issuperset(p)) for w in sorted(lexicon)}
    if dropped := [word for word, prons in usable.items() if not prons]:
        warn(f"words with phones that no training word has are left out: {some(dropped)}")
    return {word: prons for word, prons in usable.items() if prons}


def _phones(lexicon: Lexicon) -> set[str]:
    return {phone for prons in lexicon.values() for pron in prons for phone in pron}
