"""Under `jit`, a frame that is not finite spoils only itself in a causal method."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnorm

X = np.random.default_rng(0).normal(1, 2, size=(60, 3)).astype("f")
GMM = jaxnorm.Gmm(np.ones((1, 1), "f"), np.zeros((1, 1, 3), "f"), np.ones((1, 1, 3), "f"))


def outputs(method):
    if method == "fmllr":
        online = jaxnorm.online_fmllr(GMM, period=10, min_count=0.0, sweeps=2)
        return jax.jit(lambda x, weights: online.update(online.init(), x, None, weights)[1])
    online = jaxnorm.online_normalizer(method, window=30)
    return jax.jit(lambda x, weights: online.update(online.init(3), x, weights)[1])


@pytest.mark.parametrize("method", ["mvn", "gaussianize", "double-gaussian", "fmllr"])
@pytest.mark.slow
def test_the_others_come_out_as_if_it_were_masked(method):
    run, good = outputs(method), np.arange(len(X)) != 17
    wanted = run(X, good.astype("f"))
    for value, weight in [(np.nan, 1), (-np.inf, 1), (1e30, 1), (0, np.nan), (0, -1)]:
        x, weights = X.copy(), np.where(good, 1, weight).astype("f")
        x[17, 1] = value
        y = run(x, weights)
        assert np.isnan(y[17]).all()
        assert_allclose(y[good], wanted[good], atol=1e-6, equal_nan=False)
