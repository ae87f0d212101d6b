import re

import pytest

from jaxnorm.errors import InputError
from jaxnorm.experiments.recipe import parse_recipe, read_recipe, shipped_recipes
from jaxnorm.experiments.run import run_recipe
from jaxnorm.experiments.sweep import variants

TEXT = """# café
[[systems]]
name = "one"
stages = [{ do = "normalize", method = "mvn" }, { do = "monophones" }]
"""


@pytest.mark.parametrize("name", shipped_recipes())
def test_shipped_recipes_are_valid(name):
    assert variants(parse_recipe(read_recipe(name), name))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_recipe_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "plain.toml").write_text(TEXT, encoding="utf-8")
    (tmp_path / "other one.toml").write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert read_recipe(tmp_path / "other one.toml") == read_recipe(tmp_path / "plain.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            TEXT.replace("stages", "stagse"),
            "systems[0]: unknown key 'stagse'; did you mean 'stages'",
        ),
        (TEXT.replace("monophones", "monofones"), "did you mean 'monophones'"),
        (TEXT.replace("mvn", "gausianize"), "did you mean 'gaussianize'"),
        (TEXT + "base = 'won'", "no earlier system is named 'won'"),
        (TEXT + TEXT, "two of the systems are named 'one'"),
        (TEXT + "[[conditions]]\nnoise = 'bable'", "did you mean 'babble'"),
        (TEXT + "[sweep]\nsecond = [1]", "did you mean 'seconds'"),
        (TEXT + "[sweep]\nseconds = [-1]", "sweep.seconds[0]"),
        (TEXT + "[sweep]\n'mmi.e' = [1]", "'mmi.e' changes nothing"),
        (TEXT + "[sweep]\nmonophones.size = ['big']", "sweep: monophones.size"),
        (TEXT + "[sweep]\nthreshold = [1, 2]", "'threshold' changes nothing"),
        (TEXT.replace("monophones", "triphones"), 'put a "monophones" stage before'),
        (TEXT.replace("}]", '}, { do = "deltas" }]'), 'put a "train" stage'),
        (TEXT + "adapt = [{ do = 'gsa' }]", 'ends in a "full-covariance" stage'),
        (TEXT + "oops", "not valid TOML"),
    ],
)
def test_mistakes_are_named_before_any_work(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match="mine.toml.*" + re.escape(message)):
        run_recipe(tmp_path / "mine.toml", data=tmp_path / "never read")


def test_a_structural_sweep_varies_only_the_systems_that_have_the_stage():
    tables = read_recipe("sat") | {"sweep": {"lda.dims": [20, 30], "seconds": [1, 2]}}
    planned = variants(parse_recipe(tables, "sat"))
    names = [variant.system.name for variant in planned]
    assert names == ["monophones", "triphones", "lda+mllt", "lda+mllt", "sat", "sat"]
    assert [s.dims for v in planned[-2:] for s in v.start.stages if s.name == "lda"] == [20, 30]
