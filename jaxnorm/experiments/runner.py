"""Carry out a recipe on one split: train, choose settings on held-out speakers, and test."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import msgspec
import numpy as np
from scipy.ndimage import gaussian_filter

from jaxnorm.experiments.cache import Cache, digest
from jaxnorm.experiments.conditions import Noises
from jaxnorm.experiments.recipe import Condition, Recipe
from jaxnorm.experiments.rows import Entry, Scored
from jaxnorm.experiments.splits import Part, Split
from jaxnorm.experiments.sweep import WEIGHTS, Line, Point, Variant, grid, points
from jaxnorm.experiments.testing import Heard, decode_heard, run_test
from jaxnorm.experiments.trainer import Absorber, Trainer
from jaxnorm.recognizer.recognition import finished
from jaxnorm.recognizer.scoring import count_errors
from jaxnorm.recognizer.system import PASS_WEIGHTS, Fit, System

Weights = tuple[float, float]

# A few hundred held-out words give a rough error surface, so neighbours on the grid vote too.
_SMOOTHING = 0.6


class Choice(NamedTuple):
    """The decoding weights for one iteration, its held-out WER, and that WER smoothed."""

    weights: Weights
    wer: float | None
    smoothed: float


class Outcome(NamedTuple):
    entries: list[Entry]
    system: System
    fit: Fit


class Runner:
    def __init__(
        self,
        recipe: Recipe,
        variants: Sequence[Variant],
        split: Split,
        noises: Noises,
        cache: Cache,
        tell: Callable[[str], None],
    ) -> None:
        self.recipe, self.split, self.noises, self.cache, self.tell = (
            recipe,
            split,
            noises,
            cache,
            tell,
        )
        planned = [variant.line(variant.system.iterations) for variant in variants]
        self.trial = Trainer(split.trial, recipe, noises, cache, planned, tell)
        self.final: Trainer | Absorber = self.trial
        if split.absorb and split.held_out:
            self.final = Absorber(self.trial, split.held_out)
        if split.final is not split.trial:
            self.final = Trainer(split.final, recipe, noises, cache, planned, tell)

    def run(self, variant: Variant) -> Outcome:
        """Test the iteration that held-out speakers like best, and if asked every iteration."""
        own, choices, series = variant.system, [], []
        for iteration in range(own.iterations + 1):
            choices.append(self._choose(variant, iteration))
            if own.each_iteration and self.final is self.trial:
                series += self._test_iteration(variant, iteration, choices[-1])
        if own.each_iteration and self.final is not self.trial:
            for iteration, choice in enumerate(choices):
                series += self._test_iteration(variant, iteration, choice)
        best = own.iterations
        if self.split.held_out:
            best = int(np.argmin([choice.smoothed for choice in choices]))
        details = {"iteration": best} if own.iterations else {}
        entries = list(self._test(variant, own.name, best, choices[best], details))
        fit = self.final.train(variant.line(best))
        system = replace(finished(fit, variant.adapt), weights=choices[best].weights)
        return Outcome(series + entries, system, fit)

    def _test_iteration(self, variant: Variant, iteration: int, choice: Choice) -> list[Entry]:
        name = variant.system.name
        criterion, value = self.final.objective(variant.line(iteration), variant.iterate)
        details = {
            "series": name,
            "iteration": iteration,
            "criterion": criterion,
            "objective": value,
        }
        return list(self._test(variant, f"{name} ({iteration})", iteration, choice, details))

    def _choose(self, variant: Variant, iteration: int) -> Choice:
        decoding, held_out = self.recipe.decoding, self.split.held_out
        axes = sorted(decoding.lm_weights), sorted(decoding.word_penalties)
        pairs = [(float(weight), float(penalty)) for weight, penalty in product(*axes)]
        errors, wer = np.zeros(len(pairs)), None
        if held_out:
            line, clean = variant.line(iteration), [Point(Condition(), {})]
            (heard,) = self._hear(self.trial, variant, line, held_out, clean, pairs)
            for one in held_out.utterances:
                hypotheses = heard[one.key].hypotheses
                errors += [count_errors(one.words or (), own.split()).total for own in hypotheses]
            errors *= 100 / max(sum(len(one.words or ()) for one in held_out.utterances), 1)
        surface = errors.reshape(len(axes[0]), -1)
        smoothed = gaussian_filter(surface, _SMOOTHING, mode="nearest").ravel().round(6)
        # Of equally good weights, take those nearest to the ones that every first pass uses.
        distance = [abs(np.log(w / PASS_WEIGHTS[0])) + abs(p - PASS_WEIGHTS[1]) for w, p in pairs]
        best = np.lexsort((distance, smoothed))[0]
        wer = round(float(errors[best]), 4) if held_out else None
        return Choice(pairs[best], wer, float(smoothed[best]))

    def _test(
        self, variant: Variant, name: str, iteration: int, choice: Choice, details: dict[str, Any]
    ) -> Iterator[Entry]:
        test, swept = self.split.test, grid(variant.sweep, WEIGHTS)
        pairs = [
            (own.get("lm_weight", choice.weights[0]), own.get("word_penalty", choice.weights[1]))
            for own in swept
        ]
        every = points(self.recipe.conditions, variant.sweep)
        found = self._hear(self.final, variant, variant.line(iteration), test, every, pairs)
        baseline = variant.system.baseline or next(s.name for s in self.recipe.systems if s.test)
        for (point, heard), index in product(zip(every, found, strict=True), range(len(pairs))):
            yield Entry(
                name,
                baseline,
                point.condition,
                variant.values | point.values | swept[index],
                details
                | dict(zip(WEIGHTS, pairs[index], strict=True))
                | {"held_out_wer": choice.wer},
                [
                    Scored(u, heard[u.key].hypotheses[index], *heard[u.key][1:])
                    for u in test.utterances
                ],
            )

    def _hear(
        self,
        trainer: Trainer | Absorber,
        variant: Variant,
        line: Line,
        part: Part,
        every: Sequence[Point],
        weights: Sequence[Weights],
    ) -> list[dict[str, Heard]]:
        testing, seed = part is self.split.test, self.recipe.seed
        options = {"seed": seed, "supervised": variant.system.supervised}
        options["likelihood"] = variant.system.likelihood and testing

        def compute() -> np.ndarray:
            system = finished(trainer.train(line), variant.adapt)
            self.tell(f"  decoding the {'test' if testing else 'held-out'} speakers")
            # Held-out speakers are heard as the training speakers were.
            own = self.noises.mixed(part.own, () if testing else line.training, seed)
            found = run_test(system, own, every, weights, self.noises, **options)  # type: ignore[arg-type]
            return np.frombuffer(zlib.compress(msgspec.json.encode(found)), np.uint8)

        sounds = part.digest, testing, self.noises.digest([point.condition for point in every])
        key = digest(trainer.key(line), variant.adapt, sounds, every, weights, options)
        return decode_heard(zlib.decompress(self.cache.get(key, compute).tobytes()))
