"""One small model for all these tests, so that they share compilations."""

import numpy as np
import pytest

from jaxnorm.gmm.diagonal import Gmm

STATES, COMPONENTS, DIMS = 24, 3, 4


@pytest.fixture(scope="session")
def gmm():
    """The last component of every second state is padding."""
    random = np.random.default_rng(0)
    weights = random.uniform(0.5, 1, (STATES, COMPONENTS))
    weights[::2, -1] = 0
    means = 2 * random.normal(size=(STATES, 1, DIMS)) + random.normal(size=(*weights.shape, DIMS))
    leaves = (weights / weights.sum(1, keepdims=True), means, random.uniform(0.2, 1, means.shape))
    return Gmm(*(leaf.astype(np.float32) for leaf in leaves))


@pytest.fixture
def random():
    return np.random.default_rng(1)


@pytest.fixture
def draw(random):
    """Frames and their states from a model."""

    def frames_of(gmm, frames=6000):
        weights, means, variances = map(np.asarray, gmm)
        states = random.integers(len(weights), size=frames).astype(np.int32)
        components = np.argmax(weights[states].cumsum(1) > random.random((frames, 1)), axis=1)
        x = random.normal(means[states, components], np.sqrt(variances[states, components]))
        return x.astype(np.float32), states

    return frames_of


@pytest.fixture
def planted(random):
    """A matrix near the identity, and a bias."""
    matrix = np.eye(DIMS) + 0.12 * random.normal(size=(DIMS, DIMS))
    return matrix.astype(np.float32), random.normal(0, 0.4, DIMS).astype(np.float32)
