"""Load the corpus that a recipe runs on, and refuse what the recipe cannot do with it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import msgspec

from jaxnorm.corpus.loading import Corpus, Reading, load_corpus
from jaxnorm.corpus.screening import screened
from jaxnorm.corpus.synthesis import synthetic_corpus
from jaxnorm.corpus.tables import corpus_from_tables
from jaxnorm.errors import InputError, some
from jaxnorm.experiments.recipe import Recipe
from jaxnorm.experiments.sweep import Variant
from jaxnorm.features.config import FeatureConfig
from jaxnorm.io.files.streams import PathLike

Data = PathLike | Mapping[str, Any] | None


def corpus_for(
    recipe: Recipe, planned: Sequence[Variant], data: Data, *, allow_commands: bool
) -> Corpus:
    shift = recipe.features.frame_shift_ms
    reading = Reading(recipe.input, None if shift == FeatureConfig().frame_shift_ms else shift)
    if data is None:
        reading.uses_features({"synthetic speech": (True, False)}, ("audio", "features"))
        return synthetic_corpus()
    if isinstance(data, Mapping):
        corpus = corpus_from_tables(data, reading)
    else:
        corpus = load_corpus(data, allow_commands=allow_commands, reading=reading)
    if corpus.given and (needs := dict.fromkeys(_needing_audio(recipe, planned))):
        raise InputError(
            f"the corpus {corpus.name} is read as features, but the recipe needs audio for "
            f"{some(needs)}; leave that out, or give the audio"
        )
    if recipe.folds:  # the test set is then not read
        return replace(screened(replace(corpus, test=()), shared=True), test=corpus.test)
    return screened(corpus, shared=True)


def _needing_audio(recipe: Recipe, planned: Sequence[Variant]) -> Iterator[str]:
    plain = msgspec.structs.asdict(FeatureConfig())
    plain["frame_shift_ms"] = recipe.features.frame_shift_ms  # it describes the features
    conditions = list(recipe.conditions)
    for variant in planned:
        features, training, stages = variant.line(1)
        conditions += training
        yield from (f"features.{key}" for key in plain if getattr(features, key) != plain[key])
        actions = (*stages, *(variant.adapt or ()))
        yield from (f'"{action.name}"' for action in actions if action.needs_audio)
    yield from (f'the condition "{one.label}"' for one in conditions if one.noise or one.channel)
