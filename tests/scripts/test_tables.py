import json

import pytest

from scripts import tables
from scripts.tables import rewrite


def row(system, wer, speakers=(), condition="overall"):
    own = {name: {"wer": rate} for name, rate in zip("abc", speakers, strict=False)}
    return {"system": system, "condition": condition, "sweep": {}, "wer": wer, "speakers": own}


def claim(text, interval, verdict):
    rates = {"baseline_wer": 40, "wer": 39.5, "difference": -0.5, "detectable": 1.23}
    named = {"claim": text, "condition": "clean", "sweep": {}, "margin": 0, "paper": None}
    return named | rates | {"interval": interval, "verdict": verdict}


@pytest.fixture
def written(tmp_path):
    def written(kind, **results):
        (tmp_path / "run").mkdir(exist_ok=True)
        (tmp_path / "run/results.json").write_text(json.dumps(results))
        page = tmp_path / "page.md"
        page.write_text(f"before\n<!-- table {kind} run -->\nstale\n<!-- end -->\nafter\n")
        rewrite(page, tmp_path)
        text = page.read_text()
        assert text.startswith("before\n") and text.endswith("after\n") and "stale" not in text
        return text

    return written


def test_an_unresolved_claim_states_the_largest_gain_and_names_stay_text(written):
    claims = [claim("a|b <i>", [-1.44, 0.4], "not resolved"), claim("c", [-0.9, -0.1], "confirmed")]
    text = written("claims", claims=claims)
    assert r"| a\|b \<i> | 40.00 to 39.50 | -0.50 [-1.4, +0.4] | 1.2 | not resolved: " in text
    assert "at most 1.4 |" in text and "| confirmed |" in text


def test_reductions_are_those_of_liu_and_others(written):
    """From the accuracies in their tables 1 and 2."""
    accuracies = {"clean: none": 60.06, "clean: mvn": 75.08, "multi: none": 86.39}
    rows = [row(name, 100 - own) for name, own in (accuracies | {"multi: mvn": 90.19}).items()]
    assert "| mvn | 37.6 | 27.9 | 32.8 |" in written("reductions", rows=rows)


def test_a_curve_is_one_cell_for_each_condition(written):
    points = [("clean", 1, 25.44), ("car", 1, 46), ("clean", 3, 11), ("car", 3, 26)]
    rows = [row("mvn", wer, (), name) | {"sweep": {"seconds": n}} for name, n, wer in points]
    text = written("curves", rows=rows)
    assert "| system | clean | car |" in text and "| mvn | 25.4, 11.0 | 46.0, 26.0 |" in text


def test_speakers_are_counted_by_whether_each_step_helped(written):
    rows = [row("si", 0, [9, 9, 9]), row("mllr", 0, [8, 8, 9]), row("gsa", 0, [7, 9, 10])]
    text = written("speakers", rows=rows)
    assert "| b | 9.0 | 8.0 | 9.0 |" in text and "| 2 / 0 | 1 / 2 |" in text


def test_a_table_without_its_run_is_named_and_kept(tmp_path, capsys):
    text = "<!-- table claims gone -->\nfigures\n<!-- end -->\n"
    (page := tmp_path / "page.md").write_text(text)
    rewrite(page, tmp_path)
    assert page.read_text() == text and "gone" in capsys.readouterr().out


def test_a_new_run_replaces_its_own_headline_and_keeps_the_others(tmp_path, monkeypatch):
    def judged(text, verdict):
        return [claim(text, [-0.9, -0.1], verdict) | {"paper": {"baseline_wer": 9, "wer": 8}}]

    (_, first, first_claim), (_, second, second_claim), *_ = tables.HEADLINES
    earlier = {first: judged(first_claim, "old"), second: judged(second_claim, "kept")}
    monkeypatch.setattr(tables, "GATHERED", tmp_path / "claims.json")
    tables.GATHERED.write_text(json.dumps(earlier))
    (run := tmp_path / first).mkdir()
    (run / "results.json").write_text(json.dumps({"claims": judged(first_claim, "new")}))
    verdicts = [line[-1] for line in tables.headlines(tmp_path)[1:4]]
    assert verdicts == ["new", "kept", f"not yet run on {tmp_path.name}"]
