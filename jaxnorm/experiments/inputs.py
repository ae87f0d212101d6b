"""Load the corpus that a recipe runs on, and refuse what the recipe cannot do with it."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import msgspec

from jaxnorm.corpus.coverage import trainable
from jaxnorm.corpus.loading import Corpus, Reading, load_corpus
from jaxnorm.corpus.screening import screened
from jaxnorm.corpus.synthesis import synthetic_corpus
from jaxnorm.corpus.tables import corpus_from_tables
from jaxnorm.errors import InputError, some
from jaxnorm.experiments.recipe import Recipe
from jaxnorm.experiments.recordings import with_recordings
from jaxnorm.experiments.sweep import variants
from jaxnorm.features.config import FeatureConfig
from jaxnorm.io.files.streams import PathLike

Data = PathLike | Mapping[str, Any] | None


def inputs_for(recipe: Recipe, data: Data, *, allow_commands: bool) -> tuple[Recipe, Corpus]:
    """The recipe with the corpus's own recordings in it, and the corpus as the recipe reads it."""
    recipe, corpus = with_recordings(recipe, _read(recipe, data, allow_commands))
    if corpus.given and (needs := dict.fromkeys(_needing_audio(recipe))):
        raise InputError(
            f"the corpus {corpus.name} is read as features, but the recipe needs audio for "
            f"{some(needs)}; leave that out, or give the audio"
        )
    if recipe.sample_rate:
        corpus = replace(corpus, sample_rate=recipe.sample_rate)
    if recipe.pool:
        corpus = _pooled(corpus)
    if data is None:
        return recipe, corpus
    if recipe.folds:  # the test set is then not read
        return recipe, replace(screened(replace(corpus, test=()), shared=True), test=corpus.test)
    return recipe, screened(corpus, shared=True)


def _read(recipe: Recipe, data: Data, allow_commands: bool) -> Corpus:
    shift = recipe.features.frame_shift_ms
    reading = Reading(
        recipe.input,
        None if shift == FeatureConfig().frame_shift_ms else shift,
        vocabulary=not all(variant.neural for variant in variants(recipe)),
    )
    if data is None:
        reading.uses_features({"synthetic speech": (True, False)}, ("audio", "features"))
        return synthetic_corpus()
    if isinstance(data, Mapping):
        return corpus_from_tables(data, reading)
    return load_corpus(data, allow_commands=allow_commands, reading=reading)


def _pooled(corpus: Corpus) -> Corpus:
    """With the speakers of every set as training speakers."""
    everyone = sorted((*corpus.train, *corpus.dev, *corpus.test), key=lambda one: one.key)
    if twice := [one.key for one, other in pairwise(everyone) if one.key == other.key]:
        raise InputError(f"pool: two sets of {corpus.name} have the key {some(twice)}; rename it")
    if corpus.lexicon:
        everyone = list(trainable(tuple(everyone), corpus.lexicon, "the lexicon"))
    return replace(corpus, train=tuple(everyone), dev=(), test=())


def _needing_audio(recipe: Recipe) -> Iterator[str]:
    yield from ["sample_rate"] if recipe.sample_rate else []
    plain = msgspec.structs.asdict(FeatureConfig())
    plain["frame_shift_ms"] = recipe.features.frame_shift_ms  # it describes the features
    conditions = list(recipe.conditions)
    for variant in variants(recipe):
        features, training, stages = variant.line(1)
        conditions += training
        yield from [f'the neural system "{variant.system.name}"'] if variant.neural else []
        yield from (f"features.{key}" for key in plain if getattr(features, key) != plain[key])
        actions = (*stages, *(variant.adapt or ()))
        yield from (f'"{action.name}"' for action in actions if action.needs_audio)
    yield from (f'the condition "{one.label}"' for one in conditions if one.noise or one.channel)
