import queue
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

from jaxnorm.errors import DataWarning, InputError, warn
from jaxnorm.experiments.log import run_log
from jaxnorm.io.files import messages
from jaxnorm.io.files.messages import ProgressLines, progress_line
from jaxnorm.parallel.threads import threaded
from jaxnorm.progress import Listener, Task, task, tracked

PATIENCE = 120


def counts(listener):
    return [(one.description, one.done, one.total) for one in listener.tasks]


def entries(folder):
    return [line.split("  ", 1)[1] for line in (folder / "run.log").read_text().splitlines()]


def test_tasks_nest_and_close_however_their_loops_end():
    with Listener() as listener, task("outer", None):
        for letter in tracked("abc", "inner"):
            if letter == "c":
                assert counts(listener) == [("outer", 0, None), ("inner", 2, 3)]
                break
        assert counts(listener) == [("outer", 0, None)]
    assert listener.tasks == []


def test_steps_from_many_threads_all_count():
    with Listener() as listener, task("work", 4000) as advance:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(advance, [2] * 2000))
        assert counts(listener) == [("work", 4000, 4000)]


def test_without_a_listener_nothing_is_shown(capsys):
    assert list(tracked(iter("ab"), "letters")) == ["a", "b"]
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("total", "done", "now", "expected"),
    [
        (4, 1, 2, ""),
        (4, 0, 70, "work 0%, 1:10 so far"),
        (4, 1, 70, "work 25%, 2:50 left"),
        (4, 1, 4000, "work 25%, 1:06:40 left"),  # the second step is slower than the first
        (2, 1, 200, "work 50%, 3:20 so far"),
        (None, 1200, 70, "work 1,200 done, 1:10 so far"),
        (0, 0, 70, "work, 1:10 so far"),
    ],
)
def test_the_line_gives_the_share_and_the_time_left(total, done, now, expected):
    assert progress_line([Task("work", total, done, started=0, advanced=60)], now) == expected


def test_lines_come_while_no_step_is_taken(monkeypatch):
    monkeypatch.setattr(messages, "_LINE_SECONDS", 0.01)
    monkeypatch.setattr(messages, "_LONG_SECONDS", 0)
    lines = queue.Queue()
    with ProgressLines(lines.put), task("outer", 2), task("inner", None):
        while " > inner" not in (line := lines.get(timeout=PATIENCE)):
            pass
    assert line.startswith("outer 0%")


def test_the_log_is_appended_to_and_says_how_each_run_ended(tmp_path):
    with pytest.warns(DataWarning) as caught, run_log(tmp_path, "first") as log:
        log("a\x1b[2J\nb\udcff")
        warn("odd")
        warn("odd")
        assert entries(tmp_path) == ["started first", r"a\x1b[2J\nb\udcff", "warning: odd"]
    assert len(caught) == 2
    show = warnings.showwarning
    for error in (InputError("no data"), KeyboardInterrupt()):
        with pytest.raises(type(error)), run_log(tmp_path, "again"):
            raise error
    assert warnings.showwarning is show
    ends = entries(tmp_path)[3::2]
    assert [line.split()[0] for line in ends] == ["finished", "failed", "interrupted"]
    assert ends[1].endswith(": no data")


@pytest.mark.parametrize("in_caller", [False, True])
def test_an_interruption_waits_for_no_batch(in_caller):
    release, finished = threading.Event(), []

    def work(item):
        if item:
            release.wait(PATIENCE)
            finished.append(item)

    def items():
        yield 1
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        for _ in threaded(work, range(99) if in_caller else items()):
            raise KeyboardInterrupt
    assert finished == []
    release.set()


def test_the_time_left_falls_while_a_large_step_is_under_way():
    own = Task("work", 2500)
    own.advance(1000)
    own.started, own.advanced = 0.0, 100.0
    assert [own.seconds_left(now) for now in (110.0, 190.0)] == pytest.approx([140, 60])
