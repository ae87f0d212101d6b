import jax
import numpy as np
import pytest
from scipy.signal import resample_poly
from sklearn.mixture import GaussianMixture

from jaxnorm.corpus.synthesis import synthetic_corpus
from jaxnorm.drivers.extraction import extract_warped
from jaxnorm.features.config import FeatureConfig
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.transforms.vtln import search_warp

WARPS = np.linspace(0.84, 1.16, 17, dtype=np.float32)


@pytest.mark.slow
def test_planted_warps_are_recovered_through_the_front_end():
    """Resampling synthetic speech scales every frequency, as a shorter or longer tract would."""
    corpus = synthetic_corpus(train_speakers=1, test_speakers=1, utterances=16)
    rate = corpus.sample_rate
    waves = [item.audio.read(rate) for item in corpus.train]

    def features(waves):
        keys = list(map(str, range(len(waves))))
        x = np.concatenate(extract_warped(waves, keys, rate, FeatureConfig(), WARPS), axis=1)
        return x - x.mean(axis=1, keepdims=True)

    fitted = GaussianMixture(16, covariance_type="diag", random_state=0).fit(
        features(waves[:10])[8]
    )
    gmm = Gmm(fitted.weights_[None], fitted.means_[None], fitted.covariances_[None])
    for percent in (90, 100, 110):
        warped = features([resample_poly(wave, percent, 100) for wave in waves[10:]])[:, :800]
        assert search_warp(gmm, warped, WARPS).warp == pytest.approx(percent / 100, abs=0.025)


def test_the_jacobian_stops_shrinking_from_winning(gmm, draw):
    x, states = draw(gmm)
    gmm, x = gmm._replace(means=gmm.means / 100), x - gmm.means[states].mean(axis=1)
    x *= np.sqrt(np.mean(gmm.variances) / x.var())
    mask, warped = np.arange(len(x)) < 5000, WARPS[:, None, None] * x
    warped[:, ~mask] = np.nan
    found = jax.vmap(lambda j: search_warp(gmm, warped, WARPS, states, mask, jacobian=j).warp)
    without, compensated = found(np.array([0.0, 1.0]))
    assert without == WARPS[0]
    assert compensated == pytest.approx(1, abs=0.07)
    assert search_warp(gmm, warped, WARPS, states, mask & False).warp == 1
