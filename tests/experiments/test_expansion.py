"""Recipes that build on other recipes, and lists of noise levels."""

import pytest

from jaxnorm import InputError
from jaxnorm.experiments.recipe import parse_recipe, read_recipe
from jaxnorm.experiments.sweep import variants

LENDER = """
features.cepstra = 10
training.noisy = [{ noise = "recorded", noise_files = ["hum.wav"], snr = [5, 15] }]

[[systems]]
name = "mono"
training = "noisy"
stages = [{ do = "deltas" }, { do = "monophones" }]

[[systems]]
name = "mmi"
base = "mono"
stages = [{ do = "triphones" }]
iterate = { do = "mmi" }
iterations = 2
"""


def lines(source):
    planned = variants(parse_recipe(read_recipe(source), str(source)))
    return {one.system.name: one.line(one.system.iterations) for one in planned}


@pytest.fixture
def borrower(tmp_path):
    def write(keys, lender=LENDER):
        (tmp_path / "other").mkdir(exist_ok=True)
        (tmp_path / "other/lender.toml").write_text(lender)
        (path := tmp_path / "mine.toml").write_text(f'[[systems]]\nname = "mine"\n{keys}')
        return path

    return write


def test_a_base_from_another_file_is_trained_exactly_as_it_is_there(borrower, tmp_path):
    keys = 'base = { recipe = "other/lender.toml", system = "mmi" }\nstages = [{ do = "em" }]'
    mine, theirs = lines(borrower(keys))["mine"], lines(tmp_path / "other/lender.toml")["mmi"]
    assert mine.first(5) == theirs and mine.stages[-1].name == "em"
    assert mine.features.cepstra == 10
    hum = (str(tmp_path / "other/hum.wav"),)
    assert [(one.snr, one.noise_files) for one in mine.training] == [(5, hum), (15, hum)]


def test_a_reference_among_the_stages_takes_only_those_that_the_system_adds(borrower):
    borrowed = '{ recipe = "other/lender.toml", system = "mmi", set = { mmi.e = 3 } }'
    mine = lines(borrower(f'stages = [{{ do = "monophones" }}, {borrowed}]'))["mine"]
    assert [stage.name for stage in mine.stages] == ["monophones", "triphones", "mmi", "mmi"]
    assert [stage.e for stage in mine.stages[2:]] == [3, 3] and not mine.training


def test_a_dict_builds_on_a_shipped_recipe():
    tables = {"systems": [{"name": "mine", "base": {"recipe": "sat", "system": "sat"}}]}
    (mine,) = variants(parse_recipe(tables, "recipe"))
    assert mine.start == lines("sat")["sat"]


@pytest.mark.parametrize(
    "name", ["best", "gaussianization-sat", "normalized-lda", "dllt", "dsat", "gsa"]
)
def test_the_large_recipes_share_the_triphones_of_sat(name):
    triphones = lines("sat")["triphones"]
    assert {line.first(len(triphones.stages)) for line in lines(name).values()} == {triphones}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('base = { recipe = "satt", system = "sat" }', "no such file.*did you mean 'sat'"),
        ('base = { recipe = "sat", system = "trifones" }', "did you mean 'triphones'"),
        ('base = { recipe = "sat" }', "needs recipe and system"),
        ('base = { recipe = "mine.toml", system = "mine" }', "builds on itself"),
        ('base = { recipe = "sat", system = "sat", set = { mmi.e = 1 } }', "'mmi.e' names no"),
        ('base = { recipe = "sat", system = "sat", set = { lda.dim = 1 } }', "unknown key 'dim'"),
        ('training = "a"\nbase = { recipe = "sat", system = "sat" }', "takes its features"),
    ],
)
def test_a_faulty_reference_is_named(borrower, keys, message):
    with pytest.raises(InputError, match=f"mine.toml.*{message}"):
        lines(borrower(keys))


@pytest.mark.parametrize(
    ("lender", "message"),
    [
        ("systems = 3", "Expected `array`"),
        (LENDER.replace('base = "mono"', 'base = "gone"'), "no earlier system is named 'gone'"),
        (LENDER.replace('training = "noisy"', 'training = "x"'), "no training is named 'x'"),
    ],
)
def test_a_fault_in_the_other_recipe_names_that_file(borrower, lender, message):
    with pytest.raises(InputError, match=f"lender.toml.*{message}"):
        lines(borrower('base = { recipe = "other/lender.toml", system = "mmi" }', lender))


def test_the_double_gaussians_conditions_are_laid_out_as_in_aurora():
    recipe = parse_recipe(read_recipe("double-gaussian"), "double-gaussian")
    sets = {name: [c for c in recipe.conditions if f"set {name}" in c.groups] for name in "ABC"}
    assert [len(one) for one in sets.values()] == [20, 20, 10]
    assert {c.snr for c in sets["B"]} == {0, 5, 10, 15, 20} and all(c.channel for c in sets["C"])
    heard = {c.recording for c in recipe.training["multi"]} - {None}
    assert heard == {c.recording for c in sets["A"]}
    assert heard.isdisjoint(c.recording for c in sets["B"])
