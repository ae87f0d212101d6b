"""Words, and the units they are made of.

A unit is one HMM state of a phone between two neighbours in one word. Graphs and alignments are
written in units, and each model ties the units to its own states. So a graph is built once, and
any model can learn from any other's alignment.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Int

from jaxnorm.errors import InputError, some, warn
from jaxnorm.io.arpa import LanguageModel

Lexicon = Mapping[str, tuple[tuple[str, ...], ...]]

# Phone 0 is silence, and as a neighbour it is the edge of the word.
SILENCE = 0
SILENCE_UNITS = (0, 1, 2)
PHONE_STATES = 3
_MARKERS = {"<s>", "</s>", "<unk>"}


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """The words that can be recognized. Without a language model, all are equally likely."""

    lexicon: dict[str, tuple[tuple[str, ...], ...]]
    states_per_phone: int
    language_model: LanguageModel | None

    # Equal by content, so that a vocabulary read from a file finds the graphs already built.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Vocabulary) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @cached_property
    def _content(self) -> str:
        return repr(self)

    @cached_property
    def words(self) -> tuple[str, ...]:
        """The words of the decoding graph."""
        known = self.language_model.unigrams if self.language_model else self.lexicon
        return tuple(word for word in self.lexicon if word in known)

    @cached_property
    def phones(self) -> tuple[str, ...]:
        return ("", *sorted(_phones(self.lexicon)))

    @cached_property
    def _inventory(self) -> tuple[np.ndarray, dict[str, list[list[int]]]]:
        phones = {name: index for index, name in enumerate(self.phones)}
        units = {(SILENCE, state, SILENCE, SILENCE, -1): state for state in SILENCE_UNITS}

        def spell(word: int, names: tuple[str, ...]) -> list[int]:
            run = [SILENCE, *(phones[name] for name in names), SILENCE]
            return [
                units.setdefault((phone, state, left, right, word), len(units))
                for left, phone, right in zip(run, run[1:], run[2:], strict=False)
                for state in range(self.states_per_phone)
            ]

        spellings = {
            word: [spell(index, p) for p in prons]
            for index, (word, prons) in enumerate(self.lexicon.items())
        }
        return np.array(list(units), np.int32), spellings

    @property
    def units(self) -> Int[np.ndarray, "units 5"]:
        """Each unit's phone, state within the phone, left and right neighbours, and word."""
        return self._inventory[0]

    @property
    def spellings(self) -> dict[str, list[list[int]]]:
        """The units of each pronunciation of each word."""
        return self._inventory[1]

    @cached_property
    def monophones(self) -> Int[np.ndarray, " units"]:
        """The tying that ignores neighbours."""
        return np.unique(self.units[:, :2], axis=0, return_inverse=True)[1].astype(np.int32)


def build_vocabulary(
    spoken: Iterable[str],
    lexicon: Lexicon | None,
    language_model: LanguageModel | None,
    frames_per_word: float,
) -> Vocabulary:
    """Phone models from the lexicon or, without one, a whole-word model for each spoken word."""
    spoken = sorted(set(spoken))
    if lexicon is None:
        # About four frames a state leaves room for words spoken at twice the usual pace.
        states = int(np.clip(frames_per_word // 4, 4, 16))
        vocabulary = Vocabulary({word: ((word,),) for word in spoken}, states, language_model)
    else:
        heard = _phones({word: lexicon[word] for word in spoken if word in lexicon})
        usable = {w: tuple(p for p in lexicon[w] if heard.issuperset(p)) for w in sorted(lexicon)}
        if dropped := [word for word, prons in usable.items() if not prons]:
            warn(f"words with phones that no training word has are left out: {some(dropped)}")
        usable = {word: prons for word, prons in usable.items() if prons}
        vocabulary = Vocabulary(usable, PHONE_STATES, language_model)
    if not vocabulary.words:
        raise InputError(
            "no word is in the training transcripts, the lexicon and the language model alike; "
            "check that they use the same spelling and case"
        )
    if language_model:
        lost = [w for w in language_model.unigrams if w not in vocabulary.lexicon]
        if lost := [word for word in lost if word.lower() not in _MARKERS]:
            warn(f"words of the language model that have no model are left out: {some(lost)}")
    return vocabulary


def _phones(lexicon: Lexicon) -> set[str]:
    return {phone for prons in lexicon.values() for pron in prons for phone in pron}
