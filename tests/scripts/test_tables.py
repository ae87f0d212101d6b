import json
import tomllib

import pytest

from jaxnorm.experiments.recipe import parse_recipe, read_recipe
from scripts import tables
from scripts.tables import rewrite


def row(system, wer, speakers=(), condition="overall"):
    own = {name: {"wer": rate} for name, rate in zip("abc", speakers, strict=False)}
    named = {"system": system, "condition": condition, "sweep": {}}
    return named | {"wer": wer, "interval": [wer - 1, wer + 1], "speakers": own}


def claim(text, interval, verdict):
    rates = {"baseline_wer": 40, "wer": 39.5, "difference": -0.5}
    paper = {"baseline_wer": 10, "wer": 8}
    named = {"claim": text, "condition": "clean", "sweep": {}, "margin": 0, "paper": paper}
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


def test_a_claim_has_its_relative_gain_beside_the_papers_and_its_name_stays_text(written):
    text = written("claims", claims=[claim("a|b <i>", [-1.44, 0.4], "not resolved")])
    figures = "| 40.00 | 39.50 | -0.50 [-1.4, +0.4] | -1.2% | -20.0% | inconclusive |"
    assert rf"| a\|b \<i> {figures}" in text


def test_a_system_that_the_paper_lacks_has_only_our_figure(written):
    rows = [row("ml", 30, condition="clean"), row("mmi", 28, condition="clean")]
    text = written("beside", recipe="dllt", rows=rows)
    assert "| ml | 41.10 | 30.00 [29.0, 31.0] |" in text and "| mmi |  | 28.00 [" in text


@pytest.mark.parametrize("name", tomllib.loads(tables.PUBLISHED.read_text()))
def test_the_published_figures_are_those_of_the_recipes_claims(name):
    conditions, theirs = tables.published({"recipe": name})
    claims = [own for own in parse_recipe(read_recipe(name), name).claims if own.paper]
    assert claims
    for own in claims:
        place = conditions.index(own.condition or "clean")
        assert (theirs[own.baseline][place], theirs[own.system][place]) == own.paper


def test_reductions_agree_with_those_that_liu_and_others_print(written):
    """Their table 2 has 37.59% and 27.92%."""
    ours = {"clean: none": 50, "clean: mvn": 25, "multi: none": 20, "multi: mvn": 22}
    text = written("reductions", recipe="double-gaussian", rows=[row(*own) for own in ours.items()])
    assert "| mvn | -37.6% | -50.0% | -27.9% | +10.0% |" in text


def test_a_curve_is_one_cell_for_each_condition(written):
    points = [("clean", 1, 25.44), ("car", 1, 46), ("clean", 3, 11), ("car", 3, 26)]
    rows = [row("mvn", wer, (), name) | {"sweep": {"seconds": n}} for name, n, wer in points]
    text = written("curves", rows=rows)
    assert "| system | clean | car |" in text and "| mvn | 25.4, 11.0 | 46.0, 26.0 |" in text


def test_each_speaker_has_a_row(written):
    rows = [row("si", 0, [9, 9, 9]), row("mllr", 0, [8, 8, 9]), row("gsa", 0, [7, 9, 10])]
    text = written("speakers", rows=rows)
    assert "| b | 9.0 | 8.0 | 9.0 |" in text


def test_a_table_without_its_run_is_named_and_kept(tmp_path, capsys):
    text = "<!-- table claims gone -->\nfigures\n<!-- end -->\n"
    (page := tmp_path / "page.md").write_text(text)
    rewrite(page, tmp_path)
    assert page.read_text() == text and "gone" in capsys.readouterr().out


def test_the_picture_takes_its_claims_from_the_pages(written, tmp_path, capsys):
    written("claims", claims=[claim("DLLT beats MLLT", [-1.4, 0.4], "not resolved")])
    [found] = tables.headlines([tmp_path / "page.md"])
    assert (found["baseline_wer"], found["difference"]) == (40, -0.5)
    assert (found["interval"], found["verdict"]) == ([-1.4, 0.4], "not resolved")
    assert found["paper"] == {"baseline_wer": 100, "wer": 80}
    assert "lacks 'DSAT beats ML-SAT'" in capsys.readouterr().out
