"""What holds for every method in the table."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxnorm.io.stored.store import load_tree, save_tree
from jaxnorm.normalize.methods import METHODS, STORED_TYPES

FRAMES, DIMS = 40, 3
ALL = np.ones(FRAMES, bool)
FITTED = [name for name, method in METHODS.items() if method.fit]
BY_COLUMN = [name for name in FITTED if name != "transport"]


def skewed(seed, frames=FRAMES, dtype=np.float32):
    return (np.random.default_rng(seed).gamma(2, size=(frames, DIMS)) * [1, 5, 0.2]).astype(dtype)


@cache
def options(name, dtype):
    describe = METHODS[name].fit_reference
    if describe:
        return {"reference": describe(skewed(9, dtype=dtype) + 1, ALL)}
    return {"window": 8} if name == "sliding-mvn" else {}


def normalize(name, x, mask=ALL):
    return METHODS[name].normalize(x, mask, **options(name, x.dtype))


def fit(name, x, mask=ALL):
    return METHODS[name].fit(x, mask, **options(name, x.dtype))


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_what_lies_under_the_mask_changes_nothing(name):
    x = skewed(0)
    alone = normalize(name, x[:6], None)
    for real in (np.arange(6), np.array([1, 2, 9, 20, 21, 39])):
        mask = np.isin(np.arange(FRAMES), real)
        for filler in (0, np.nan, np.inf):
            padded = np.full_like(x, filler)
            padded[real] = x[:6]
            y = np.asarray(normalize(name, padded, mask))
            assert_allclose(y[real], alone, atol=2e-5, rtol=2e-5)
            assert not y[~mask].any()


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_a_batch_gives_each_row_its_own_result_and_a_clean_gradient(name):
    x = np.stack([skewed(seed) for seed in range(4)])
    x[1, :, 0] = 7  # a constant column
    masks = np.arange(FRAMES) < np.array([[FRAMES], [25], [1], [0]])
    x[~masks] = np.nan
    options(name, x.dtype)

    def loss(x):
        y = jax.vmap(partial(normalize, name))(x, masks)
        return jnp.sum(jnp.sin(y)), y

    gradient, y = jax.jit(jax.grad(loss, has_aux=True))(x)
    assert y.dtype == np.float32
    assert_allclose(y, [normalize(name, *row) for row in zip(x, masks, strict=True)], atol=1e-4)
    assert np.isfinite(gradient).all()
    assert not np.asarray(gradient)[~masks].any()


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_degenerate_columns_stay_finite_monotone_and_equal(name):
    three = np.random.default_rng(0).choice([-1.0, 0.1, 30.0], FRAMES)
    x = np.stack([np.full(FRAMES, 0.1), np.zeros(FRAMES), three], 1).astype(np.float32)
    x[::2, 1] = -0.0
    y = np.asarray(normalize(name, x))
    assert np.isfinite(y).all()
    if "reference" not in METHODS[name].options:
        assert_allclose(y[:, :2], 0, atol=1e-5)
    if name != "sliding-mvn":
        levels = [np.unique(y[three == value], axis=0) for value in np.unique(three)]
        assert [len(level) for level in levels] == [1, 1, 1]
        assert levels[0][0, 2] < levels[1][0, 2] < levels[2][0, 2]


@pytest.mark.parametrize("name", METHODS)
def test_no_frames_give_no_frames(name):
    assert normalize(name, np.zeros((0, DIMS), np.float32), None).shape == (0, DIMS)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_a_weight_counts_as_repeated_frames(name):
    x, repeats = np.round(skewed(0)[:6]), np.array([2, 0, 1, 1, 0, 2])  # with ties
    weighted = np.repeat(normalize(name, x, repeats.astype("f")), repeats, axis=0)
    assert_allclose(weighted, normalize(name, np.repeat(x, repeats, axis=0), None), atol=2e-5)


@pytest.mark.parametrize("name", METHODS)
def test_offset_and_units_of_the_input_do_not_matter(name):
    x = np.round(skewed(0) * 64) / 64  # so that the shifted values are exact
    y = normalize(name, x)
    assert_allclose(normalize(name, x + 1000), y, atol=3e-3)
    for scale in {"cmn": (), "transport": (1e-6, 1e6)}.get(name, (1e-25, 1e25)):
        assert_allclose(normalize(name, x * np.float32(scale)), y, atol=2e-4)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_float64_is_kept_and_agrees_with_float32(name):
    single = normalize(name, skewed(0))
    with jax.enable_x64(True):
        double = normalize(name, skewed(0, dtype=np.float64))
        assert double.dtype == np.float64
        assert jax.eval_shape(partial(normalize, name), skewed(0)).dtype == np.float32
    assert_allclose(single, np.asarray(double), atol=2e-3)


@pytest.mark.parametrize("name", METHODS)
def test_lowers_for_accelerators_in_32_bits(name):
    def everything(x):
        if name not in FITTED:
            return normalize(name, x)
        fitted = fit(name, x)
        return normalize(name, x), fitted.invert(x), fitted.log_derivative(x)

    options(name, np.dtype(np.float32))
    lowered = jax.export.export(jax.jit(everything), platforms=["cuda", "tpu"])(skewed(0))
    text = lowered.mlir_module()
    assert not any(word in text for word in ("f64>", f"x{FRAMES}xi64", "callback"))


@pytest.mark.parametrize("name", FITTED)
@pytest.mark.slow
def test_the_fitted_form_repeats_the_one_call_form_and_survives_a_file(name, tmp_path):
    x = np.round(skewed(0), 1)  # with ties
    fitted = fit(name, x)
    assert_allclose(fitted.apply(x), normalize(name, x), atol=1e-5)
    save_tree(tmp_path / "fitted", fitted, kind="normalizer")
    loaded = load_tree(tmp_path / "fitted", types=STORED_TYPES)
    assert_array_equal(loaded.apply(skewed(1)), fitted.apply(skewed(1)))


@pytest.mark.parametrize("name", BY_COLUMN)
@pytest.mark.parametrize("frames", [FRAMES, 1, 0])
@pytest.mark.slow
def test_fitted_forms_rise_and_invert_far_beyond_their_data(name, frames):
    fitted = fit(name, skewed(0), np.arange(FRAMES) < frames)
    x = np.tile(np.sinh(np.linspace(-12, 12, FRAMES, dtype=np.float32))[:, None], DIMS)
    y = fitted.apply(x)
    assert (np.diff(y, axis=0) > 0).all()
    assert np.isfinite(fitted.log_derivative(x)).all()
    assert_allclose(fitted.invert(y), x, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", FITTED)
@pytest.mark.slow
def test_derivatives_match_finite_differences(name, x64):
    x, new = skewed(0, dtype=np.float64), 2 * skewed(1, dtype=np.float64) - 1
    fitted, h = fit(name, x), 1e-7

    columns = [fitted.apply(new + h * unit) - fitted.apply(new - h * unit) for unit in np.eye(DIMS)]
    log_det = np.linalg.slogdet(np.stack(columns, -1) / (2 * h))[1]
    assert_allclose(fitted.log_derivative(new).sum(1), log_det, atol=1e-5)
    assert_allclose(fitted.invert(fitted.apply(new)), new, atol=1e-9)

    @jax.jit
    @jax.value_and_grad
    def loss(inputs):
        """Through the fit, and so through the parameters, of all three methods."""
        fitted, new = fit(name, inputs[0]), inputs[1]
        return jnp.sum(jnp.sin(fitted.apply(new) + fitted.invert(new)) + fitted.log_derivative(new))

    inputs = np.stack([x, new])
    direction = np.random.default_rng(2).normal(size=inputs.shape)
    numeric = (loss(inputs + h * direction)[0] - loss(inputs - h * direction)[0]) / (2 * h)
    assert_allclose(np.vdot(loss(inputs)[1], direction), numeric, rtol=1e-4)
