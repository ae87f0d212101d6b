import ast
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnorm.cli.main import main
from jaxnorm.errors import InputError
from jaxnorm.gmm.ebw import ebw_constants, ebw_moments
from jaxnorm.gradcheck import discriminative, likelihood, plain, priors, sequence, suite
from jaxnorm.gradcheck.problem import FRAMES, random_problem
from jaxnorm.numerics.checking.checks import check_gradient, check_stationary
from jaxnorm.transforms.fmllr import accumulate_fmllr


def objective(p):
    return jnp.sum(jnp.sin(p["a"])) * 100 - jnp.sum((p["b"] - 1) ** 2)


POINT = {"a": np.array([0.1, 0.2]), "b": np.array([[3.0]])}


def test_check_gradient_names_the_wrong_leaf_in_float64():
    right = {"a": 100 * np.cos(POINT["a"]), "b": np.array([[-4.0]])}
    assert check_gradient(objective, POINT, right).error < 1e-14
    check = check_gradient(objective, POINT, right | {"b": right["b"] * (1 + 1e-6)})
    assert not check and check.leaf == "['b']" and check.error == pytest.approx(1e-6, rel=1e-3)
    assert not check_gradient(objective, POINT, right | {"b": np.array([[np.nan]])})
    with pytest.raises(InputError, match="shapes"):
        check_gradient(objective, POINT, right | {"b": np.array([-4.0])})


def test_check_stationary():
    best = {"a": np.full(2, np.pi / 2), "b": np.ones((1, 1))}
    assert check_stationary(objective, POINT, best)
    assert not check_stationary(objective, POINT, best | {"b": best["b"] + 1e-6})


@pytest.mark.slow
def test_every_derivation_passes(capsys):
    assert main(["gradcheck"]) == 0
    rows = capsys.readouterr().out.splitlines()[1:-1]
    assert len(rows) == len(suite.DERIVATIONS)
    assert all(row.endswith("ok") and float(row.split()[-2]) <= 1e-8 for row in rows)


@pytest.mark.slow
def test_a_dropped_jacobian_fails(monkeypatch, capsys):
    def without_jacobian(*arguments):
        stats = accumulate_fmllr(*arguments)
        return stats._replace(beta=0 * stats.beta)

    monkeypatch.setattr(likelihood, "accumulate_fmllr", without_jacobian)
    assert main(["gradcheck", "fmllr"]) == 1
    assert "FAILED" in (out := capsys.readouterr().out) and "in your update, but" in out


@pytest.mark.slow
def test_d_counted_once_per_frame_fails(monkeypatch, x64):
    def as_printed(gmm, numerator, denominator, *, e):
        d = ebw_constants(gmm, numerator, denominator, e)
        return ebw_moments(gmm, numerator, denominator, FRAMES * d)

    monkeypatch.setattr(discriminative, "dsat_moments", as_printed)
    check = discriminative.sat_gaussians(random_problem(0), discriminative=True, variances=False)
    assert check.error > 0.1


def spoilt(result):
    """Every float one part in a thousand too large."""

    def spoil(leaf):
        is_float = hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf * 1.001 if is_float else leaf

    return jax.tree.map(spoil, result)


@pytest.mark.parametrize(
    ("module", "name", "equation"),
    [
        (sequence, "mmi_contrast", "boosted objective"),
        (sequence, "mpe_contrast", "expected accuracy"),
        (discriminative, "_constants", "constants D"),
        (likelihood, "adapt_covariances", "A R A^T"),
        (likelihood, "polar_by_products", "rotations"),
        (priors, "likeliest", "place of"),
        (priors, "estimate_with_prior", "fMLLR with a learned prior"),
        (priors, "estimate_basis_fmllr", "basis"),
    ],
)
@pytest.mark.slow
def test_a_small_planted_error_fails(module, name, equation, monkeypatch, x64):
    right = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args, **keys: spoilt(right(*args, **keys)))
    (derivation,) = (own for own in suite.DERIVATIONS if equation in own.equation)
    assert derivation.check(random_problem(0)).error > 1e-5


def test_the_plain_objectives_import_nothing_from_the_package():
    nodes = ast.walk(ast.parse(Path(plain.__file__).read_text()))
    imports = [ast.unparse(n) for n in nodes if isinstance(n, ast.Import | ast.ImportFrom)]
    assert imports and not any("jaxnorm" in line or "from ." in line for line in imports)


def test_an_unknown_method_is_refused(capsys):
    assert main(["gradcheck", "fmlr"]) == 1
    assert "did you mean 'fmllr'" in capsys.readouterr().err


@pytest.mark.slow
def test_the_end_to_end_example_learns():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "end_to_end.py"))
    before, after = example["main"]()
    assert after > before + 0.3


@pytest.mark.slow
def test_the_equinox_example_gains_from_its_fmllr_layer():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "equinox_model.py"))
    errors = example["main"]()
    assert errors["with fMLLR"] < 0.7 * errors["without fMLLR"]
