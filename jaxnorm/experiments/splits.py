"""Which speakers train, which choose the settings, and which are scored."""

from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import jax

from jaxnorm.corpus.loading import SETS, Corpus
from jaxnorm.corpus.seeding import generator
from jaxnorm.corpus.utterances import Utterance
from jaxnorm.errors import InputError, some, warn
from jaxnorm.experiments.cache import data_digest
from jaxnorm.experiments.recipe import Recipe
from jaxnorm.parallel.processes import own_share
from jaxnorm.parallel.threads import threaded

_MOST_HELD_OUT = 20
_SET_NAMES = {"train": "training", "dev": "dev", "test": "test"}
# With fewer training speakers than this, every stage is run again on all of them.
_REFIT_BELOW = 20


class Part:
    """A set of utterances, of which this process reads those of its `own` speakers."""

    def __init__(self, utterances: Sequence[Utterance]) -> None:
        self.utterances = tuple(utterances)
        self.speakers = sorted({one.speaker for one in utterances})
        self.words = sum(len(one.words or ()) for one in utterances)
        share = set(own_share(self.speakers))
        self.own = [one for one in utterances if one.speaker in share]

    def divide(self, speakers: Collection[str]) -> tuple["Part", "Part"]:
        """The utterances of the other speakers, and of these."""
        others = [one for one in self.utterances if one.speaker not in speakers]
        return Part(others), Part([one for one in self.utterances if one.speaker in speakers])

    @cached_property
    def digest(self) -> str:
        return data_digest(self.own)


class Split(NamedTuple):
    """Models trained on `trial` choose settings on `held_out`; those on `final` are tested.

    If `absorb`, the held-out speakers join only the last EM steps of the models that are tested.
    """

    trial: Part
    held_out: Part | None
    final: Part
    test: Part
    absorb: bool = False


def splits(corpus: Corpus, recipe: Recipe) -> list[Split]:
    """The corpus's own split or, with `folds`, a cross-validation over the training speakers."""
    train, test = Part(corpus.train), Part(corpus.test)
    if not recipe.folds:
        return [_split(train, test, corpus, recipe)]
    if recipe.folds > len(train.speakers):
        raise InputError(f"{recipe.folds} folds need more than {len(train.speakers)} speakers")
    order = _shuffled(train, recipe.seed, "folds")
    folds = (set(order[fold :: recipe.folds]) for fold in range(recipe.folds))
    return [_split(*train.divide(fold), corpus, recipe) for fold in folds]


def warn_of_overlap(corpus: Corpus, sets: Sequence[str] = SETS) -> None:
    """Name the speakers, and the recordings under any key, that two of the sets have."""
    speakers = {name: {one.speaker for one in corpus.sets[name]} for name in sets}
    sounds = {name: _keys_by_sound(corpus.sets[name]) for name in sets}
    for first, second in combinations(sets, 2):
        both = f"in both the {_SET_NAMES[first]} and the {_SET_NAMES[second]} set"
        if shared := sorted(speakers[first] & speakers[second]):
            warn(f"speakers {both}: {some(shared)}")
        ours, theirs = sounds[first], sounds[second]
        if twins := [f"{key} = {theirs[sound]}" for sound, key in ours.items() if sound in theirs]:
            warn(f"the same speech is {both}: {some(twins)}")


def _keys_by_sound(utterances: Sequence[Utterance]) -> dict[bytes, str]:
    """Keys by the fingerprint of their sound. Empty with several processes: none reads it all."""
    heard = utterances if jax.process_count() == 1 else ()
    pairs = zip(threaded(_sound_of, heard), heard, strict=True)
    return {sound: one.key for sound, one in pairs if sound and one.words}


def _sound_of(utterance: Utterance) -> bytes | None:
    with suppress(InputError):  # what cannot be read is reported where it is screened
        return utterance.source.fingerprint()
    return None


def _shuffled(part: Part, seed: int, purpose: str) -> list[str]:
    return [part.speakers[i] for i in generator(seed, purpose).permutation(len(part.speakers))]


def _split(train: Part, test: Part, corpus: Corpus, recipe: Recipe) -> Split:
    decoding, speakers = recipe.decoding, len(train.speakers)
    grid = len(decoding.lm_weights) * len(decoding.word_penalties)
    if not decoding.held_out or (grid == 1 and not any(s.iterations for s in recipe.systems)):
        return Split(train, None, train, test)
    if corpus.dev:
        return Split(train, Part(corpus.dev), train, test)
    if speakers < 2:
        warn("one training speaker leaves none to hold out, so no setting is tuned; add a dev/ set")
        return Split(train, None, train, test)
    count = min(max(round(decoding.held_out * speakers), 1), speakers - 1, _MOST_HELD_OUT)
    trial, held_out = train.divide(set(_shuffled(train, recipe.seed, "held out")[:count]))
    if decoding.refit == "all" or (decoding.refit == "auto" and speakers < _REFIT_BELOW):
        return Split(trial, held_out, train, test)
    # All systems or none, so that they are compared on the same data.
    stages = [stage for system in recipe.systems for stage in system.all_stages]
    absorb = decoding.refit == "auto" and not any(stage.undone_by_em for stage in stages)
    return Split(trial, held_out, trial, test, absorb)
