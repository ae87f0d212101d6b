"""Check that the transcripts, the lexicon and the language model speak of the same words."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace

from jaxnorm.corpus.utterances import Utterance
from jaxnorm.errors import quoted, some, suggest, warn
from jaxnorm.io.files.problems import lose, problem
from jaxnorm.io.files.text import as_typed, respaced
from jaxnorm.io.language.tags import is_ignored, is_noise, is_tag, unknown_word

Utterances = tuple[Utterance, ...]

_PIECE = re.compile("^(\u2581|##)|@@$")
_MOST_COMPARED = 20_000


def _without_accents(word: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", word) if not unicodedata.combining(c))


# What two spellings of a word may differ in, and the spelling without it.
_DIFFERENCES: dict[str, Callable[[str], str]] = {
    "letter case": str.casefold,
    "accents or Unicode forms": lambda word: _without_accents(word).casefold(),
    "punctuation": lambda word: re.sub(r"\(\d+\)$|[\W_]", "", word).casefold(),
}


def with_known_spellings(utterances: Iterable[Utterance], known: Collection[str]) -> Utterances:
    """The words with the spaces, apostrophes and hyphens that they are `known` with.

    Others are split at no-break spaces.
    """
    spelled = speller(known)
    return tuple(
        replace(one, words=tuple(map(spelled, respaced(one.words, known)))) if one.words else one
        for one in utterances
    )


def speller(known: Collection[str]) -> Callable[[str], str]:
    typed = {as_typed(word): word for word in sorted(known, reverse=True)}
    return lambda word: word if word in known else typed.get(as_typed(word), word)


def without_ignored(utterances: Sequence[Utterance], fate: str) -> Utterances:
    if ignored := [one.key for one in utterances if is_ignored(one.words)]:
        warn(f"marked ignore_time_segment_in_scoring, so {fate}: {some(ignored)}")
    return tuple(one for one in utterances if not is_ignored(one.words))


def trainable(utterances: Utterances, lexicon: Collection[str], place: str) -> Utterances:
    """The utterances whose words have pronunciations, with <unk> for others if the lexicon has it.

    Noises need no pronunciation, as each can be a phone of its own.
    """
    missing = missing_words(utterances, lambda word: word in lexicon or is_noise(word))
    if not missing:
        return utterances
    complaint, hint = f"{place} lacks train words: {list_missing(missing)}", _hint(missing, lexicon)
    if unknown := unknown_word(lexicon):
        warn(f"{complaint}, which are trained as {unknown}{hint}")
        return tuple(
            replace(one, words=tuple(unknown if w in missing else w for w in one.words or ()))
            for one in utterances
        )
    cause = f"{complaint}{hint}\nAdd them to the lexicon, or add <unk> to stand for them."
    faults = {one.key: cause for one in utterances if missing.keys() & set(one.words or ())}
    lose(faults, len(utterances), "not trained on")
    return tuple(one for one in utterances if one.key not in faults)


def warn_of_unknown(utterances: Utterances, known: Collection[str], place: str, name: str) -> None:
    """Name the words of a scored set that cannot be recognized, as `place` lacks them."""
    if missing := missing_words(utterances, lambda word: word in known or is_tag(word)):
        warn(
            f"{place} lacks {name} words: {list_missing(missing)}, which will count as errors"
            f"{_hint(missing, known)}"
        )


def compare_with_model(
    modelled: Iterable[str], spelled: Iterable[str], model: str, lexicon: str
) -> None:
    """Count the words that only the language model has, and those that only the lexicon has."""
    ours, theirs = ({w for w in words if not is_tag(w)} for words in (modelled, spelled))
    unspelled, unmodelled = sorted(ours - theirs), sorted(theirs - ours)
    if not (unspelled or unmodelled):
        return
    cause = _likely_cause(unspelled, theirs) or _likely_cause(unmodelled, ours)
    if 10 * sum(bool(_PIECE.search(word)) for word in ours) > len(ours):
        cause = "the language model is of word pieces"
    message = (
        f"{_count(unspelled, ours, model)} not in {lexicon}{_examples(unspelled)}, and "
        f"{_count(unmodelled, theirs, lexicon)} not in {model}{_examples(unmodelled)}; "
        "only words in both can be recognized. "
        f"The likely cause: {cause or 'they were made from different texts'}"
    )
    (problem if ours.isdisjoint(theirs) else warn)(message)


def missing_words(
    utterances: Iterable[Utterance], is_known: Callable[[str], bool]
) -> dict[str, str]:
    """Each unknown word, with an utterance that has it."""
    where = {word: one.key for one in utterances for word in one.words or ()}
    return {word: key for word, key in where.items() if not is_known(word)}


def list_missing(missing: Mapping[str, str]) -> str:
    return some(f"{quoted(word)} (in {key})" for word, key in missing.items())


def _hint(missing: Mapping[str, str], known: Collection[str]) -> str:
    near = suggest(next(iter(missing)), known) if len(known) <= _MOST_COMPARED else ""
    cause = _likely_cause(list(missing), known)
    return f"{near}{f' ({cause})' if cause else ''}"


def _likely_cause(missing: Sequence[str], known: Collection[str]) -> str | None:
    for difference, plain in _DIFFERENCES.items() if missing else ():
        spellings = {plain(word): word for word in known}
        matched = [word for word in missing if plain(word) and plain(word) in spellings]
        if 4 * len(matched) >= len(missing):
            pair = f"{quoted(matched[0])} and {quoted(spellings[plain(matched[0])])}"
            return f"{len(matched)} of them differ only in {difference}, as {pair}"
    return None


def _count(part: Collection[str], whole: Collection[str], place: str) -> str:
    return f"{len(part)} of the {len(whole)} words of {place} {'is' if len(part) == 1 else 'are'}"


def _examples(words: Sequence[str]) -> str:
    return f" ({some(map(quoted, words), 3)})" if words else ""
