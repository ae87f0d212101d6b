"""A step, a stage and a pass that are defined here, outside the package, work like its own."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pytest

import jaxnorm
from jaxnorm.recognizer.actions import PASSES, STAGES, Pass, Stage
from jaxnorm.recognizer.front_end import STEPS, Step
from jaxnorm.recognizer.outline import TRAINED, Fact

pytestmark = pytest.mark.filterwarnings("ignore::jaxnorm.errors.DataWarning")

CLIPPED = Fact("clipped", 'it needs a "clip" stage', of_model=False)


@dataclass(frozen=True)
class ClipStep(Step):
    name: ClassVar = "clip"
    stored_name: ClassVar = "outside.clip"
    limit: float

    def apply(self, features, speech, overrides):
        return [np.clip(x, -self.limit, self.limit) for x in features]


class Clip(Stage, frozen=True, tag="clip"):
    limit: float = 3.0

    def plan(self, outline):
        return ClipStep.plan(outline).without_model().gives(CLIPPED)

    def run(self, fit, work):
        return fit.with_features(fit.front.then(ClipStep(self.limit)))


class ClipAgain(Pass, frozen=True, tag="clip-again"):
    limit: float = 1.0

    def plan(self, outline):
        return outline.needs(CLIPPED, TRAINED)

    def run(self, fit, work):
        return replace(fit, front=fit.front.then(ClipStep(self.limit)))


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for registry, kind in ((STEPS, ClipStep), (STAGES, Clip), (PASSES, ClipAgain)):
        monkeypatch.setattr(registry, "_kinds", dict(registry))
        registry.add(kind)


def recipe(*front, **keys):
    stages = [{"do": "normalize", "method": "mvn"}, *front, {"do": "monophones", "alignments": 4}]
    system = {"name": "mine", "stages": stages, **keys}
    return {"systems": [system], "decoding": {"held_out": 0}}


def test_they_are_trained_swept_saved_and_loaded(small_corpus, tmp_path):
    sweep = {"adapt.clip-again.limit": [0.01, 1.5]}
    mine = recipe({"do": "clip", "limit": 2}, adapt=[{"do": "clip-again"}], sweep=sweep)
    results = jaxnorm.run_recipe(mine, data=small_corpus, out=tmp_path)
    assert results["systems"][0]["front_end"] == ["normalize", "clip"]
    flattened, kept = results["rows"]
    assert kept["errors"] < flattened["errors"]
    (saved,) = (tmp_path / "systems").glob("*1.5*")
    assert b"outside.clip" in saved.read_bytes()
    assert b"ClipStep" not in saved.read_bytes()
    found = jaxnorm.transcribe(saved, small_corpus / "test")
    assert max(np.abs(one.features).max() for one in found) == 1.5


@pytest.mark.parametrize(
    ("mine", "message"),
    [
        (recipe(adapt=[{"do": "clip-again"}]), r'pass 1 \(clip-again\): it needs a "clip" stage'),
        (recipe({"do": "clipp"}), "did you mean 'clip'"),
        (recipe({"do": "clip", "limt": 1}), "did you mean 'limit'"),
        (recipe({"do": "drop", "step": "clip"}), "the front end has no 'clip' step"),
    ],
)
def test_their_rules_and_keys_are_checked_before_any_work(mine, message):
    with pytest.raises(jaxnorm.InputError, match=message):
        jaxnorm.run_recipe(mine, data="never read")


def test_a_name_cannot_be_taken_twice():
    class Mine(Stage, frozen=True, tag="lda"):
        pass

    class SatPass(Pass, frozen=True, tag="mine"):
        pass

    with pytest.raises(jaxnorm.InputError, match="stage named 'lda' already"):
        STAGES.add(Mine)
    with pytest.raises(jaxnorm.InputError, match="pass named 'SatPass' already"):
        PASSES.add(SatPass)
