"""The progress of a run. The clock is the test's own, so nothing here depends on real time."""

import io

import pytest
from rich.console import Console

import jaxnorm
from jaxnorm.cli.bars import Bars
from jaxnorm.experiments.agenda import Agenda, Step
from jaxnorm.io.files.messages import progress_line
from jaxnorm.progress import Listener, task

pytestmark = pytest.mark.filterwarnings("ignore::jaxnorm.errors.DataWarning")

TRAIN, DECODE = Step("train", "monophones", 30), Step("decode", "decoding", 10)
BASE = {"name": "base", "stages": [{"do": "deltas"}, {"do": "monophones", "alignments": 4}]}
FIXED = {"lm_weights": [15], "word_penalties": [0], "held_out": 0}


class Planned:
    """An agenda whose steps take as long as they are told to."""

    def __init__(self, *systems):
        self.now = 0.0
        self.agenda = Agenda(lambda: self.now)
        self.agenda.plan(systems)

    def take(self, step, seconds):
        with self.agenda.step(step.key):
            self.now += seconds

    def line(self):
        return progress_line([self.agenda.task], self.now)

    def left(self):
        return self.agenda.task.seconds_left(self.now)


def test_steps_count_by_their_cost_and_a_shared_one_counts_once():
    run = Planned([TRAIN, DECODE], [TRAIN, DECODE._replace(key="other")])
    run.now = 5
    assert run.line() == "run (0 of 3 steps) 0%, 0:05 so far"
    run.take(TRAIN, 55)
    assert run.line() == "run (1 of 3 steps) 60%, 0:40 left"


def test_cached_steps_add_neither_progress_nor_pace():
    late = Step("late", "decoding", 500)
    run = Planned([Step("early", "sat", 500, cached=True), late, TRAIN, DECODE])
    run.agenda.skip(late.key)
    run.take(TRAIN, 60)
    run.agenda.skip(TRAIN.key)
    assert run.line() == "run (1 of 2 steps, 2 more cached) 75%, 0:20 left"


def test_a_cached_step_that_must_be_taken_after_all_counts():
    run = Planned([TRAIN._replace(cached=True), DECODE])
    run.take(TRAIN, 60)
    assert run.line() == "run (1 of 2 steps) 75%, 0:20 left"


def test_a_long_step_advances_with_its_loop():
    run = Planned([TRAIN, DECODE])
    with run.agenda, run.agenda.step(TRAIN.key), task("iterating SAT", 3) as advance:
        with task("aligning", 1) as inner:
            inner()
        assert run.agenda.task.done == 0
        run.now = 20
        advance()
        assert run.line() == "run (0 of 2 steps) 25%, 1:00 left"


def test_a_quick_first_step_gives_no_estimate():
    run = Planned([quick := Step("deltas", "deltas", 1), TRAIN, DECODE])
    run.take(quick, 0.01)
    assert run.left() is None


def test_the_time_left_falls_and_then_grows_while_a_step_is_overdue():
    run = Planned([TRAIN, DECODE])
    run.take(TRAIN, 60)
    with run.agenda.step(DECODE.key):
        left = [run.agenda.task.seconds_left(now) for now in (60, 75, 180)]
    assert left == pytest.approx([20, 5, 100])


def test_each_kind_of_step_learns_its_own_pace():
    folds = [[TRAIN._replace(key=("t", i)), DECODE._replace(key=("d", i))] for i in range(9)]
    run = Planned(*folds)
    for train, decode in folds[:-1]:
        run.take(train, 10)
        run.take(decode, 100)
        run.agenda.end_system()
    run.take(folds[-1][0], 10)
    assert run.left() == pytest.approx(100, rel=0.1)


def test_a_bar_shows_the_share_of_the_run():
    run, bars = Planned([TRAIN, DECODE]), Bars()
    run.take(TRAIN, 60)
    bars.tasks.append(run.agenda.task)
    Console(file=(screen := io.StringIO()), width=80).print(bars._table())
    assert screen.getvalue().startswith("run (1 of 2 steps)")
    assert " 75% " in screen.getvalue()


class Watcher(Listener):
    """The run's description and percent at each step of any task, and at its end."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def stepped(self, _):
        if runs := [one for one in self.tasks if one.forecast]:
            self.seen.append((runs[0].description, runs[0].done))

    def closed(self, task):
        self.stepped(task)
        super().closed(task)


def watched(corpus, cache, *systems, **keys):
    recipe = {"systems": [BASE, *systems], "decoding": FIXED, "speeds": [], **keys}
    with Watcher() as watcher:
        jaxnorm.run_recipe(recipe, data=corpus, cache=cache, progress=(lines := []).append)
    descriptions, percents = zip(*watcher.seen, strict=True)
    assert list(percents) == sorted(percents)
    assert percents[-1] == 100
    return descriptions, percents, [line for line in lines if line.startswith(" ")]


@pytest.mark.slow
def test_one_system_advances_and_a_later_run_skips_its_steps(small_corpus, tmp_path):
    descriptions, percents, _ = watched(small_corpus, tmp_path)
    assert descriptions[-1] == "run (4 of 4 steps)"
    assert len(set(percents)) > 5
    more = {"name": "more", "base": "base", "stages": [{"do": "em"}]}
    descriptions, _, _ = watched(small_corpus, tmp_path, more)
    assert "run (0 of 2 steps, 4 more cached)" in descriptions
    assert descriptions[-1] == "run (2 of 2 steps, 4 more cached)"


@pytest.mark.slow
@pytest.mark.parametrize(("refit", "folds"), [("none", 2), ("all", 0), ("auto", 0)])
@pytest.mark.parametrize("each_iteration", [False, True])
def test_the_plan_has_every_step_that_is_taken(
    small_corpus, monkeypatch, refit, folds, each_iteration
):
    monkeypatch.setattr("jaxnorm.experiments.splits._REFIT_BELOW", 0)
    iterated = {"iterate": {"do": "em"}, "iterations": 1, "each_iteration": each_iteration}
    more = {"name": "more", "base": "base", "stop_early": not folds, **iterated}
    decoding = FIXED | {"held_out": 0.2, "refit": refit}
    descriptions, _, lines = watched(small_corpus, None, more, decoding=decoding, folds=folds)
    # Extracting features is a step for each set of training speakers, and has no line.
    steps = len(lines) + (1 if refit == "auto" else 2)
    assert descriptions[-1].startswith(f"run ({steps} of {steps} steps")
