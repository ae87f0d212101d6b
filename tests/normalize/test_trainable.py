"""The smooth ranks, and fitted maps on padded batches."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxnorm
from tests.calls.frames import DIMS, FITTED

RANDOM = np.random.default_rng(0)
X = RANDOM.gamma(2, size=(41, 3))
X[:, 2] = X[:, 2].round()  # ties
WEIGHTS = RANDOM.uniform(0, 2, len(X)) * (np.arange(len(X)) % 5 > 0)


def by_definition(x, weights, width):
    mean = weights @ x / weights.sum()
    deviation = jnp.sqrt(weights @ (x - mean[None]) ** 2 / weights.sum())
    u = (x[:, None] - x[None]) / (width * deviation[None, None])
    steps = jnp.where(u < 0, jnp.exp(u) / 2, 1 - jnp.exp(-u) / 2)
    shares = jnp.einsum("ijd,j->id", steps, weights) / weights.sum()
    return jnp.where(weights[:, None] > 0, jax.scipy.special.ndtri(shares), 0)


@pytest.mark.parametrize("width", [0.05, 1.0])
def test_smooth_ranks_and_their_gradient_equal_the_sum_over_all_pairs(width, x64):
    probe = RANDOM.normal(size=X.shape)
    padded = np.where(WEIGHTS[:, None] > 0, X, np.nan)
    ours, slope = jax.vjp(lambda x: jaxnorm.smooth_gaussianize(x, WEIGHTS, width=width), padded)
    wanted, true_slope = jax.vjp(lambda x: by_definition(x, WEIGHTS, width), X)
    assert_allclose(ours, wanted, atol=1e-10)
    assert_allclose(slope(probe)[0], true_slope(probe)[0], atol=1e-9)


def test_smooth_ranks_tend_to_the_exact_ones():
    exact = stats.norm.ppf((stats.rankdata(X, axis=0) - 0.5) / len(X))
    widths = np.array([1, 0.1, 0.01, 1e-6])
    smooth = jax.vmap(lambda width: jaxnorm.smooth_gaussianize(X, width=width))(widths)
    errors = np.abs(smooth - exact[None]).max(axis=(1, 2))
    assert (np.diff(errors) < 0).all() and errors[-1] < 1e-5


def test_the_route_of_accelerators_gives_the_same(monkeypatch):
    wanted = jaxnorm.smooth_gaussianize(X, WEIGHTS)
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))
    with jax.disable_jit():
        found = jax.make_jaxpr(jaxnorm.smooth_gaussianize)(X, WEIGHTS)
    assert_allclose(jax.jit(jax.extend.core.jaxpr_as_fun(found))(X, WEIGHTS)[0], wanted, atol=1e-5)


def test_the_median_has_a_gradient():
    x = np.array([[-1.0], [0.0], [1.0]])
    assert jax.grad(lambda x: jaxnorm.smooth_gaussianize(x, width=1.0)[1, 0])(x)[1, 0] > 0.1


@pytest.mark.parametrize("x", [np.full((9, 2), 3.3), np.ones((1, 2)), np.ones((0, 2))])
def test_frames_that_do_not_vary_give_zeros_and_a_finite_gradient(x):
    y, slope = jax.vjp(jaxnorm.smooth_gaussianize, jnp.asarray(x))
    assert_allclose(y, 0, atol=1e-6)
    assert np.isfinite(slope(jnp.ones_like(y))[0]).all()


AFFINE = jaxnorm.Affine(*(RANDOM.normal(size=shape) for shape in ((2, DIMS), 2)))
MAPS = [(one, method) for one in FITTED for method in ("apply", "invert", "log_derivative")]


@pytest.mark.parametrize(("fitted", "method"), [*MAPS, (AFFINE, "apply")])
def test_a_fitted_map_takes_a_padded_batch(fitted, method):
    x = RANDOM.gamma(2, size=(2, 2, 7, DIMS)).astype("f")
    mask = RANDOM.random(x.shape[:-1]) < 0.7
    padded = np.where(mask[..., None], x, np.nan)
    y = getattr(fitted, method)(padded, mask)
    assert_allclose(y[mask], getattr(fitted, method)(x[mask]), rtol=1e-5, atol=1e-5)
    assert_array_equal(y[~mask], 0)
    assert getattr(fitted, method)(x).shape == y.shape
    slopes = jax.jit(jax.grad(lambda f, x: getattr(f, method)(x, mask).sum(), (0, 1)))(
        fitted, padded
    )
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    with pytest.raises(jaxnorm.InputError, match="mask has the batch axes"):
        getattr(fitted, method)(x, mask[0])
