"""A user's function, step, stage and pass work like the package's own."""

import json
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import jaxnorm
from jaxnorm.cli.main import main
from tests.recognizer.my_methods import Clip, Shrink, standardize

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::jaxnorm.errors.DataWarning"),
    pytest.mark.xdist_group("extension"),
]

MVN = {"do": "normalize", "method": "mvn"}
MONOPHONES = {"do": "monophones", "alignments": 4}


def recipe(*front, **keys):
    system = {"name": "mine", "stages": [*front, MONOPHONES], **keys}
    return {"systems": [system], "decoding": {"held_out": 0}, "speeds": []}


def errors(mine, corpus, **options):
    return [row["errors"] for row in jaxnorm.run_recipe(mine, data=corpus, **options)["rows"]]


def test_functions_are_swept_and_compared_like_ours(small_corpus, tmp_path):
    methods = ["mvn", standardize, lambda x, mask: 0 * x, lambda x, mask: standardize(x, mask)]
    with pytest.warns(jaxnorm.DataWarning, match="is not saved, as .*<lambda> could not"):
        results = jaxnorm.run_recipe(
            recipe(MVN, sweep={"normalize.method": methods}), data=small_corpus, out=tmp_path
        )
    assert results == json.loads((tmp_path / "results.json").read_text())
    ours, named, erased, unnamed = (row["errors"] for row in results["rows"])
    assert ours == named == unnamed < erased
    labels = [row["sweep"]["normalize.method"] for row in results["rows"]]
    assert labels[1] == "tests.recognizer.my_methods:standardize"
    assert len(set(labels)) == 4
    assert len(list((tmp_path / "systems").iterdir())) == 2


def test_the_cache_never_serves_a_result_of_earlier_code(small_corpus, tmp_path):
    gain, steps = [1.0], []

    def scaled(x, mask):
        return gain[0] * x

    class Scale(jaxnorm.Pass, tag="scale"):
        def run(self, fit, work):
            return Shrink(gain=gain[0]).run(fit, work)

    early, late = recipe(MVN, {"do": "normalize", "method": scaled}), recipe(MVN, adapt=[Scale()])
    before = [errors(mine, small_corpus, cache=tmp_path) for mine in (early, late)]
    gain[0] = 0.0
    assert errors(early, small_corpus, cache=tmp_path) > before[0]
    assert errors(late, small_corpus, cache=tmp_path, progress=steps.append) > before[1]
    assert "  monophones" not in steps, "the stages before their code are kept"


def test_a_step_cannot_change_what_other_systems_see(small_corpus):
    base = {"name": "base", "stages": [MVN], "test": False}
    clipped = {"name": "clipped", "base": "base", "stages": [Clip(0.0), MONOPHONES]}
    plain = {"name": "plain", "base": "base", "stages": [MONOPHONES]}
    flat, kept = errors(recipe() | {"systems": [base, clipped, plain]}, small_corpus)
    assert flat > kept == errors(recipe(MVN), small_corpus)[0]


def test_files_name_their_code_which_is_imported_only_if_allowed(
    small_corpus, tmp_path, monkeypatch, capsys
):
    (tmp_path / "work").mkdir()
    shutil.copyfile(Path(__file__).with_name("my_methods.py"), tmp_path / "work/theirs.py")
    (tmp_path / "work/mine.toml").write_text("""
        decoding.held_out = 0
        sweep.adapt.shrink.gain = [0.01, 0.9]
        [[systems]]
        name = "mine"
        stages = [
            { do = "normalize", method = "theirs:standardize" },
            { do = "theirs:Clip", limit = 2 },
            { do = "monophones", alignments = 4 },
        ]
        adapt = [{ do = "theirs:Shrink" }]
    """)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxnorm.cli.main.tune_process", lambda: None)
    run = ["run", "work/mine.toml", "--data", str(small_corpus), "--out", "out"]
    assert main(run) == 1
    assert "module 'theirs'" in (message := capsys.readouterr().err)
    assert "--allow-imports" in message
    assert "theirs" not in sys.modules
    assert main([*run, "--allow-imports"]) == 0
    del sys.modules["theirs"]
    results = json.loads(Path("out/results.json").read_text())
    assert results["systems"][0]["front_end"] == ["normalize", "clip"]
    assert results["rows"][1]["errors"] < results["rows"][0]["errors"]

    (saved,) = (tmp_path / "out/systems").glob("*0.9*")
    assert main(["info", str(saved)]) == 0
    with pytest.raises(jaxnorm.InputError, match=r"module 'theirs'.*allow_imports=True"):
        jaxnorm.transcribe(saved, small_corpus / "test")
    with pytest.raises(jaxnorm.InputError, match="cannot import 'theirs'"):
        jaxnorm.load(saved, allow_imports=True)
    assert "theirs" not in sys.modules
    monkeypatch.chdir("work")
    found = list(jaxnorm.transcribe(saved, small_corpus / "test", allow_imports=True))
    del sys.modules["theirs"]
    assert max(np.abs(one.features).max() for one in found) == pytest.approx(2 * 0.9)
    assert found[0].transforms["transform"].matrix[0, 0] == pytest.approx(0.9)


class Taken(jaxnorm.Stage, tag="lda"):
    def run(self, fit, work):
        return fit


class Idle(jaxnorm.Stage, tag="idle"):
    pass


@pytest.mark.parametrize(
    ("mine", "message"),
    [
        (recipe({"do": Clip, "limt": 1}), "did you mean 'limit'"),
        (recipe({"do": Clip, "limit": "1"}), "limit: Expected `float`"),
        (recipe({"do": "drop", "step": "clip"}), "the front end has no 'clip' step"),
        (recipe(Shrink()), "Shrink is not a subclass of jaxnorm.Stage or jaxnorm.Step"),
        (recipe(adapt=[Clip()]), "Clip is not a subclass of jaxnorm.Pass"),
        (recipe(adapt=[{"do": "mllr"}, Shrink()]), r"pass 2 \(shrink\): it cannot follow"),
        (recipe(Taken()), "named 'lda', as another is"),
        (recipe(Idle()), "Idle must define run"),
        (recipe(MVN | {"method": standardize, "per": "global"}), "no fitted form"),
        (recipe(MVN | {"method": 3}), "a normalizer's name or a function"),
        (recipe(MVN | {"method": "numpy:meen"}), "has no 'meen'; did you mean 'mean'"),
        (recipe(MVN | {"method": "my file.py:f"}), "write it as module:function"),
    ],
)
def test_their_code_is_checked_before_any_work(mine, message):
    with pytest.raises(jaxnorm.InputError, match=message):
        jaxnorm.run_recipe(mine, data="never read", allow_imports=True)


@dataclass(frozen=True)
class Apply(jaxnorm.Step):
    name = "apply"
    function: object

    def apply(self, features, speech, overrides):
        return [self.function(x) for x in features]


class Forgetful(jaxnorm.Stage, tag="forgetful"):
    def plan(self, outline):
        return outline

    def run(self, fit, work):
        fit.then(Clip())


@pytest.mark.parametrize(
    ("stage", "message"),
    [
        (Apply(lambda x: x[1:]), "Apply: .* must keep its"),
        (Apply(lambda x: x * np.nan), "Apply: .* dimension 0 is nan"),
        (Forgetful(), r"stage 1 \(forgetful\): it returned NoneType, not a Draft"),
    ],
)
def test_a_wrong_output_is_named(stage, message, small_corpus):
    with pytest.raises(jaxnorm.InputError, match=message):
        jaxnorm.run_recipe(recipe(stage), data=small_corpus)
