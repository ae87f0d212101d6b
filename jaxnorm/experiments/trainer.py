"""Train lines of stages on one set of speakers, computing each shared prefix once."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial

import jax
import msgspec

from jaxnorm.errors import InputError
from jaxnorm.experiments.cache import Cache, digest
from jaxnorm.experiments.conditions import Noises
from jaxnorm.experiments.recipe import Condition, Recipe
from jaxnorm.experiments.splits import Part
from jaxnorm.experiments.sweep import Line
from jaxnorm.features.config import FeatureConfig
from jaxnorm.parallel.processes import total
from jaxnorm.recognizer.front_end import FrontEnd
from jaxnorm.recognizer.speech import Speech
from jaxnorm.recognizer.stages.discriminative import Ebw, objective
from jaxnorm.recognizer.system import Fit, System
from jaxnorm.recognizer.training import absorb
from jaxnorm.recognizer.vocabulary import build_vocabulary


class Trainer:
    """`planned` lists the lines that will be asked for, so that a sweep over E is one `vmap`."""

    def __init__(
        self,
        part: Part,
        recipe: Recipe,
        noises: Noises,
        cache: Cache,
        planned: Sequence[Line],
        tell: Callable[[str], None],
    ) -> None:
        if len(part.speakers) < jax.process_count():
            raise InputError(
                f"{len(part.speakers)} training speakers are too few for every process"
            )
        self.part, self.seed, self.noises, self.cache = part, recipe.seed, noises, cache
        self.corpus, self.planned, self.tell = noises.corpus, planned, tell
        self.lexicon = None if recipe.whole_words else self.corpus.lexicon
        self.speech = lru_cache(maxsize=1)(partial(self.speech_of, part))

    def speech_of(self, part: Part, training: tuple[Condition, ...]) -> Speech:
        return Speech(self.noises.mixed(part.own, training, self.seed), seed=self.seed)

    @cached_property
    def _data(self) -> str:
        corpus = self.corpus
        words = self.lexicon, corpus.language_model, sorted(self._spoken)
        return digest(self.part.digest, words, corpus.sample_rate, self.seed)

    @cached_property
    def _spoken(self) -> set[str]:
        return {word for one in self.corpus.train for word in one.words or ()}

    def key(self, line: Line) -> str:
        return digest(self._data, line.features, self.noises.digest(line.training), line.stages)

    def train(self, line: Line) -> Fit:
        return self.cache.get(self.key(line), lambda: self._train(line))

    def objective(self, line: Line, stage: object) -> tuple[str, float]:
        """The training criterion of `stage`, or else MMI, at the end of `line`."""
        return self.cache.get(
            digest("objective", self.key(line), stage),
            lambda: objective(self.train(line), self.speech(line.training), stage),
        )

    def _train(self, line: Line) -> Fit:
        speech = self.speech(line.training)
        if not line.stages:
            return self._untrained(line.features, speech)
        *earlier, stage = line.stages
        before = line._replace(stages=tuple(earlier))
        fit = self.train(before)
        self.tell(f"  {stage.name}")
        try:
            if not isinstance(stage, Ebw):
                return stage.run(fit, speech)
            others = self._differing_in_e(before, stage)
            fit, *rest = stage.run_each(fit, speech, [own.e for own in (stage, *others)])
        except InputError as error:
            raise InputError(f"stage {len(line.stages)} ({stage.name}): {error}") from None
        for other, result in zip(others, rest, strict=True):
            self.cache.put(self.key(before._replace(stages=(*earlier, other))), result)  # type: ignore[arg-type]
        return fit

    def _differing_in_e(self, before: Line, stage: Ebw) -> list[Ebw]:
        done = len(before.stages)
        following = {
            line.stages[done]: None
            for line in self.planned
            if len(line.stages) > done and line._replace(stages=line.stages[:done]) == before
        }
        alike = [own for own in following if isinstance(own, Ebw) and own != stage]
        return [own for own in alike if msgspec.structs.replace(own, e=stage.e) == stage]

    def _untrained(self, features: FeatureConfig, speech: Speech) -> Fit:
        front = FrontEnd(features, self.corpus.sample_rate)
        frames = float(total(sum(map(len, front.features(speech)))))
        words = sum(len(one.words or ()) for one in self.part.utterances)
        if not frames or not words:
            raise InputError(f"the training set has {frames:.0f} frames and {words} words")
        model = self.corpus.language_model
        return Fit(
            System(build_vocabulary(self._spoken, self.lexicon, model, frames / words), front)
        )


class Absorber:
    """A trainer's models after EM steps that take in the held-out speakers as well."""

    def __init__(self, trainer: Trainer, others: Part) -> None:
        self.trainer, self.others, self.objective = trainer, others, trainer.objective
        self.speech = lru_cache(maxsize=1)(partial(trainer.speech_of, others))

    def key(self, line: Line) -> str:
        return digest(self.trainer.key(line), self.others.digest)

    def train(self, line: Line) -> Fit:
        def compute() -> Fit:
            fit, own = self.trainer.train(line), self.trainer.speech(line.training)
            self.trainer.tell("  adding the held-out speakers")
            return absorb(fit, own, self.speech(line.training))

        return self.trainer.cache.get(self.key(line), compute)
