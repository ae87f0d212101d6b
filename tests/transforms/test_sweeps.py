import warnings

import jax
import numpy as np
import pytest

from jaxnorm import DataWarning, Gmm, Status, accumulate_fmllr, estimate_fmllr

GMM = Gmm(np.ones((1, 1)), np.zeros((1, 1, 39)), np.ones((1, 1, 39)))
X = np.random.default_rng(0).normal(size=(2, 300, 39))


def sweep(**options):
    stats = jax.vmap(lambda x: accumulate_fmllr(GMM, x, None))(X)

    def of_prior(prior):
        return jax.vmap(lambda one: estimate_fmllr(one, prior=prior, **options).status)(stats)

    return jax.vmap(of_prior)(np.array([0.0, 1e4]))


def test_a_prior_that_is_not_given_its_structure_is_named():
    stats = accumulate_fmllr(GMM, X[0], None)
    with pytest.warns(
        DataWarning, match="from full to diagonal in spite of its prior.*min_count=0"
    ):
        assert estimate_fmllr(stats, prior=1e4).status == Status.DIAGONAL
    with pytest.warns(DataWarning, match="in spite of its prior"):
        assert (sweep() == Status.DIAGONAL).all()
    with warnings.catch_warnings(action="error"):
        assert (sweep(min_count=0.0) == Status.FULL).all()
        assert (jax.jit(sweep)() == Status.DIAGONAL).all()  # where no value is known
        assert estimate_fmllr(stats).status == Status.DIAGONAL
