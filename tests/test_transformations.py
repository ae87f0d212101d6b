"""Every pure public function under `jit`, `vmap` and `grad`, with the calls of `tests/calls/`."""

import inspect
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxnorm
from jaxnorm.errors import InputError
from tests.test_bad_input import CALLS, arrays_of, each_call, function_of, jitted, run

ELSEWHERE = {
    "maximize": "test_maximize_under_each_transformation, below",
    "online_normalizer": "test_an_online_method_under_each_transformation, below",
    "online_fmllr": "the same",
    "refine_layer": "tests/transforms/test_layer.py",
    "recognize": "tests/trials/test_trials.py; its results are integers",
    "word_errors": "the same; it counts, and so has no gradient",
}
# Their results are steps of the input, or only integers.
NO_SLOPE = {"gaussianize", "covariance_status", "Affine.identity"}
# A move in these would cross a step: they must be whole, or they pick a branch.
STEPPED = ("order", "mask")


def is_traced(name):
    return CALLS[name].traced and bool(arrays_of(name))


def floats_of(tree):
    return [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(leaf.dtype, jnp.floating)]


def test_every_unstarred_function_of_the_manual_is_covered():
    manual = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    rows = [line.split("|")[1:3] for line in manual.splitlines() if line.startswith("| ")]
    cells = " ".join(functions for area, functions in rows if not area.strip().endswith("*"))
    unstarred = set(re.findall(r"`(\w+)`(?!\*)", cells))
    assert len(unstarred) > 50
    assert not unstarred - set(filter(is_traced, CALLS)) - set(ELSEWHERE)


@each_call(is_traced)
@pytest.mark.slow
def test_vmap_gives_what_jit_gives_for_each(name):
    first = arrays_of(name)
    second = first | {path: first[path][::-1] for path in ("x", "log_likelihoods") if path in first}
    both = jax.tree.map(lambda *pair: np.stack(pair), first, second)
    mapped = jax.tree.leaves(jax.jit(jax.vmap(jitted(name)))(both))
    for place, arrays in enumerate((first, second)):
        for ours, wanted in zip(mapped, jax.tree.leaves(jitted(name)(arrays)), strict=True):
            if name == "fit_gmm":  # rounding may change the order of its components
                ours, wanted = np.sort(ours, axis=2), np.sort(wanted, axis=1)
            assert_allclose(
                ours[place], wanted, atol=2e-3 * np.abs(wanted.astype(float)).max(initial=0) + 1e-6
            )


@each_call(lambda name: is_traced(name) and name not in NO_SLOPE)
@pytest.mark.slow
def test_the_gradient_is_the_slope(name, x64):
    """Along one random direction in all the float arguments, against a central difference."""
    random, given = np.random.default_rng(0), arrays_of(name)
    point = {
        p: a.astype(float) for p, a in given.items() if a.dtype.kind == "f" and p not in STEPPED
    }
    fixed = {"tolerance": 1e-30, "max_steps": 3000} if name == "fit_gmm" else {}
    fixed |= {"steps": 2} if "steps" in given else {}  # reverse mode needs a Python int
    if name == "fit_gmm":  # clusters that overlap, but that EM settles on
        point["x"] = point["x"] + 2.5 * np.eye(3, 4)[np.arange(len(point["x"])) % 3]
    if name == "fit_fmllr_basis":  # with fewer examples than parameters, the last are arbitrary
        point["gradients"] = random.normal(size=(40, *point["gradients"].shape[1:]))

    def move(array):
        """It keeps a matrix symmetric, and a zero at zero."""
        shares = random.normal(size=array.shape)
        square = array.ndim > 1 and array.shape[-1] == array.shape[-2]
        return array * (shares + shares.mT if square else shares)

    point = {path: a + move(a) / 1000 for path, a in point.items()}  # off any knots and ties
    direction = {path: move(array) for path, array in point.items()}
    if name == "equalize":
        direction["x"] = 0 * direction["x"]

    def total(arrays):
        leaves = floats_of(run(name, given | arrays | fixed))
        return sum(jnp.sum(jnp.cos(np.arange(leaf.size) + 1.0) * leaf.ravel()) for leaf in leaves)

    both = jax.jit(jax.value_and_grad(total))
    gradient = jax.device_get(both(point)[1])
    assert all(np.isfinite(leaf).all() for leaf in gradient.values())
    step = 1e-4 if name == "fit_gmm" else 1e-6
    up, down = (both({p: a + h * direction[p] for p, a in point.items()})[0] for h in (step, -step))
    slope = sum(np.vdot(gradient[path], direction[path]) for path in point)
    assert slope != 0
    assert slope == pytest.approx(float(up - down) / (2 * step), rel=1e-4)


def whole_settings(name):
    """Those of the call and the function's defaults, which are whole numbers or switches."""
    defaults = inspect.signature(function_of(name)).parameters.values()
    settings = {one.name: one.default for one in defaults} | CALLS[name].arguments
    return {key: value for key, value in settings.items() if type(value) in (int, bool)}


@each_call(lambda name: CALLS[name].traced and whole_settings(name))
@pytest.mark.slow
def test_a_mapped_setting_works_or_is_named(name):
    for key, value in whole_settings(name).items():

        def of_setting(value, key=key):
            return function_of(name)(**CALLS[name].arguments | {key: value})

        try:
            jax.eval_shape(jax.vmap(of_setting), np.array([value, value]))
        except InputError as error:
            assert str(error).startswith(f"{key} is a static setting"), error


def test_a_static_setting_is_named_and_a_traced_one_is_not():
    stats = CALLS["estimate_fmllr"].arguments["stats"]
    with pytest.raises(InputError, match="sweeps is a static setting of estimate_fmllr"):
        jax.vmap(lambda n, p: jaxnorm.estimate_fmllr(stats, sweeps=n, prior=p))(
            *np.ones((2, 2), int)
        )
    x = np.ones((9, 2))
    with pytest.raises(InputError, match=r"^components is a static"):
        jax.vmap(lambda n: jaxnorm.fit_gmm(x, n, seed=n, max_steps=n))(np.array([1, 2]))
    assert jaxnorm.splice.eval_shape(x, context=1).shape == (9, 6)


@pytest.mark.parametrize("method", ["mvn", "double-gaussian", "fmllr"])
@pytest.mark.slow
def test_an_online_method_under_each_transformation(method, x64):
    gmm = jaxnorm.Gmm(np.ones((1, 3)) / 3, np.eye(3, 2)[None], np.ones((1, 3, 2)))

    def total(x):
        if method == "fmllr":
            online = jaxnorm.online_fmllr(gmm, period=10, min_count=0.0, sweeps=2)
            return jnp.sin(online.update(online.init(), x, None)[1]).sum()
        online = jaxnorm.online_normalizer(method, window=30, steps=2)
        return jnp.sin(online.update(online.init(2), x)[1]).sum()

    x, move = np.random.default_rng(0).normal(size=(2, 25, 2))
    (_, up, down), slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(
        np.stack([x, x + 1e-6 * move, x - 1e-6 * move])
    )
    assert np.vdot(slopes[0], move) == pytest.approx(float(up - down) / 2e-6, rel=1e-4)


def test_maximize_under_each_transformation():
    def best(y):
        return jaxnorm.maximize(
            lambda p, y: -((p - y) ** 2).sum(), 0.0, y, optimizer=optax.sgd(0.05), steps=30
        )[0]

    y = np.arange(10, dtype=np.float32).reshape(2, 5)
    assert_allclose(jax.jit(jax.vmap(best))(y), y.mean(axis=1), rtol=1e-3)
    assert_allclose(jax.grad(best)(y[0]), 0.2, rtol=1e-2)
