"""Fit a recipe's conditions to the recordings that a corpus brings.

A corpus may bring recorded noises, or speech that was recorded under the conditions themselves.
"""

from collections.abc import Sequence
from dataclasses import replace

from msgspec import structs

from jaxnorm.corpus.loading import NOISE_FOLDER, UTT2CONDITION, Corpus
from jaxnorm.corpus.utterances import Utterance
from jaxnorm.errors import InputError, some, warn
from jaxnorm.experiments.recipe import CLEAN, Condition, Recipe

# A model must not be tested in the very samples of noise that it was trained in.
_TRAINING_PART, _TEST_PART = (0.0, 0.5), (0.5, 1.0)


def with_recordings(recipe: Recipe, corpus: Corpus) -> tuple[Recipe, Corpus]:
    if not recipe.training and recipe.conditions == (Condition(),):
        sets = {name: _unlabelled(utterances) for name, utterances in corpus.sets.items()}
        return recipe, replace(corpus, train=sets["train"], dev=sets["dev"], test=sets["test"])
    return _with_noises(_as_recorded(recipe, corpus), corpus), corpus


def _unlabelled(utterances: Sequence[Utterance]) -> tuple[Utterance, ...]:
    return tuple(replace(one, condition=None) if one.condition else one for one in utterances)


def _as_recorded(recipe: Recipe, corpus: Corpus) -> Recipe:
    """For a set whose utterances name their conditions, those add nothing and only choose."""
    labels = {name: {one.condition for one in part} - {None} for name, part in corpus.sets.items()}
    if recipe.folds and labels["train"]:
        raise InputError(f"folds cannot score speech that train/{UTT2CONDITION} gives to training")
    trainings = {system.training or CLEAN for system in recipe.systems if not system.base}
    tests = {condition.label for condition in recipe.conditions}
    for name, wanted in ("train", trainings), ("dev", trainings), ("test", tests):
        table = f"{corpus.name}/{name}/{UTT2CONDITION}"
        if labels[name] and (lacking := sorted(wanted - labels[name])):
            raise InputError(f"{table} gives no utterance to {some(map(repr, lacking))}")
        if unused := sorted(map(repr, labels[name] - wanted)):
            warn(f"{table}: the recipe does not use the utterances of {some(unused)}")
    if labels["train"]:
        named = {name: (Condition(name=name),) for name in recipe.training}
        recipe = structs.replace(recipe, training=named)
    if labels["test"] and not recipe.folds:
        conditions = tuple(Condition(name=c.label, groups=c.groups) for c in recipe.conditions)
        recipe = structs.replace(recipe, conditions=conditions)
    return recipe


def _with_noises(recipe: Recipe, corpus: Corpus) -> Recipe:
    """A condition's `recording` takes the place of its noise, if the corpus has that file."""
    lacking: set[str] = set()

    def found(condition: Condition, part: tuple[float, float]) -> Condition:
        if condition.recording is None:
            return condition
        if (path := corpus.noises.get(condition.recording)) is None:
            lacking.add(condition.recording)
            return condition
        files = (str(path),)
        return structs.replace(condition, noise="recorded", noise_files=files, noise_part=part)

    training = {
        name: tuple(found(condition, _TRAINING_PART) for condition in conditions)
        for name, conditions in recipe.training.items()
    }
    conditions = tuple(found(condition, _TEST_PART) for condition in recipe.conditions)
    if lacking:
        warn(
            f"the corpus has no recording named {some(sorted(lacking))} in {NOISE_FOLDER}/, so "
            "synthetic noise or babble is used in its place"
        )
    return structs.replace(recipe, training=training, conditions=conditions)
