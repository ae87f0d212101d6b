import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxnorm import gaussianize, normalize_utterances


@pytest.mark.parametrize("frames", [1, 2, 301, 70_000])
def test_ties_zeros_and_constants_get_the_scores_of_scipy_and_of_the_pure_function(frames):
    x = np.random.default_rng(frames).normal(size=(frames, 5)).astype(np.float32)
    x[:, 1], x[:, 2], x[:, 3] = x[:, 1].round(), 7, np.copysign(0, x[:, 3])
    found, reverse = normalize_utterances([x, x[::-1]], "gaussianize")
    assert_allclose(found, special.ndtri((stats.rankdata(x, axis=0) - 0.5) / frames), atol=1e-6)
    assert_allclose(found, gaussianize(x), atol=1e-5)
    assert (reverse[::-1] == found).all() and found.flags.c_contiguous
