import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxnorm
from jaxnorm import Gmm, UnconstrainedGmm, fit_gmm

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(0, 0.1, (400, 2)) + (np.arange(400) % 4 == 0)[:, None]
START = Gmm(
    np.array([[0.5, 0.5, 0]]),
    np.array([[[0.2] * 2, [0.7] * 2, [0.0] * 2]]),
    np.full((1, 3, 2), 0.3),
)


def test_adam_trains_the_unconstrained_form_to_the_optimum_of_em(tmp_path):
    def likelihood(model):
        return model.log_likelihoods(X).mean()

    free = UnconstrainedGmm.from_gmm(START)
    assert_allclose(free.log_likelihoods(X), START.log_likelihoods(X), atol=1e-5)
    best, values = jaxnorm.maximize(likelihood, free, optimizer=optax.adam(0.1), steps=400)
    assert np.isfinite(values).all()
    assert float(values.max()) == pytest.approx(float(likelihood(fit_gmm(X, 2))), abs=1e-3)
    assert_allclose(best.to_gmm().weights, [[0.75, 0.25, 0]], atol=5e-3)
    jaxnorm.save(tmp_path / "free", best)
    assert_array_equal(jaxnorm.load(tmp_path / "free").logits, best.logits)


@pytest.mark.parametrize("value", [-1e4, 1e4])
def test_any_finite_parameters_have_a_finite_gradient(value):
    free = UnconstrainedGmm.from_gmm(START)
    free = free._replace(
        logits=free.logits.at[0, 0].set(value), log_variances=free.log_variances + value
    )
    slopes = jax.grad(lambda model: model.log_likelihoods(X).mean())(free)
    assert all(np.isfinite(leaf).all() for leaf in slopes)


@pytest.mark.slow
def test_a_seed_may_be_a_key():
    x = RANDOM.normal(size=(200, 2))
    wanted = fit_gmm(x, 4, seed=3).means
    for key in (jax.random.key(3), jax.random.PRNGKey(3)):
        assert_allclose(fit_gmm(x, 4, seed=key).means, wanted, atol=1e-5)
    assert not np.allclose(fit_gmm(x, 4, seed=jax.random.key(4)).means, wanted)


@pytest.mark.parametrize("seed", [1.5, "a", None, np.arange(3)])
def test_any_other_seed_is_refused(seed):
    with pytest.raises(jaxnorm.InputError, match="seed is"):
        fit_gmm(X, 2, seed=seed)


@pytest.mark.slow
def test_each_frame_moves_the_mean_of_its_own_cluster():
    gradient = jax.grad(lambda x: jnp.max(fit_gmm(x, 2).means[0, :, 0]))(X)
    assert_allclose(gradient, np.outer(np.arange(400) % 4 == 0, [1 / 100, 0]), atol=1e-5)
