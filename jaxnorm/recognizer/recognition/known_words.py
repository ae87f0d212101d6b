"""Make transcripts fit a system's lexicon, so that an unknown word costs at most its utterance."""

from collections.abc import Collection, Sequence
from dataclasses import replace

from jaxnorm.corpus.coverage import (
    list_missing,
    missing_words,
    with_known_spellings,
    without_ignored,
)
from jaxnorm.corpus.utterances import Utterance
from jaxnorm.errors import some, suggest, warn
from jaxnorm.io.files.problems import lose
from jaxnorm.io.language.tags import is_noise, unknown_word

# For each key, the words that its transcript has in the places of those that are aligned.
Written = dict[str, tuple[str, ...]]


def alignable(
    utterances: Sequence[Utterance], lexicon: Collection[str]
) -> tuple[list[Utterance], Written]:
    """Unknown words become <unk>, if there is one. Unknown noises are left to silence."""
    utterances = without_ignored(utterances, "not aligned")
    silent = [one.key for one in utterances if one.words is None]
    cause = (
        f"no transcript for {some(silent)}; give lines of KEY WORD WORD ... in one table, or a "
        ".lab or .txt file beside each recording"
    )
    faults = dict.fromkeys(silent, cause)
    utterances = with_known_spellings(utterances, lexicon)
    missing = missing_words(utterances, lambda word: word in lexicon)
    if noises := set(filter(is_noise, missing)):
        warn(f"the system has no model for {some(sorted(noises))}, which are aligned as silence")
    labels = {u.key: tuple(w for w in u.words or () if w not in noises) for u in utterances}
    unknown = unknown_word(lexicon)
    if strange := {word: key for word, key in missing.items() if word not in noises}:
        cause = f"the system has no model for {list_missing(strange)}"
        hint = suggest(next(iter(strange)), lexicon)
        if unknown:
            warn(f"{cause}, which are aligned as {unknown}{hint}")
        else:
            faults |= {
                k: cause + hint for k, words in labels.items() if strange.keys() & set(words)
            }
    lose(faults, len(utterances), "not aligned")
    kept = [
        replace(one, words=tuple(str(unknown) if w in strange else w for w in labels[one.key]))
        for one in utterances
        if one.key not in faults
    ]
    return kept, labels
