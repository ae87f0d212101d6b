"""What fMLLR offers in order to do as Kaldi does."""

import msgspec
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from jaxnorm import Gmm, InputError, Status, accumulate_fmllr, estimate_fmllr, estimate_speakers
from jaxnorm.recognizer.planning.settings import Structure

random = np.random.default_rng(0)
SHAPE = STATES, COMPONENTS, DIMS = 4, 2, 3
GMM, TWIN = (
    Gmm(
        random.dirichlet(np.ones(COMPONENTS), STATES).astype("f"),
        random.normal(size=SHAPE).astype("f"),
        random.uniform(0.5, 2, SHAPE).astype("f"),
    )
    for _ in range(2)
)
X, LABELS = random.normal(size=(30, DIMS)).astype("f"), random.integers(STATES, size=30)


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.slow
def test_an_alignment_model_shares_frames_among_the_gaussians_of_the_other(soft):
    posteriors = random.dirichlet(np.ones(STATES), len(X)) if soft else np.eye(STATES)[LABELS]
    joint = TWIN.weights * norm.pdf(X[:, None, None], TWIN.means, TWIN.variances**0.5).prod(-1)
    gamma = posteriors[..., None] * joint / joint.sum(axis=-1, keepdims=True)
    states = posteriors.astype("f") if soft else LABELS
    stats = accumulate_fmllr(GMM, X, states, alignment_model=TWIN)
    zeta = np.c_[X - np.asarray(stats.origin / stats.count), np.ones(len(X))]
    pulls = (GMM.means - X[:, None, None]) / GMM.variances
    g = np.einsum("tsm,smi,tj,tk->ijk", gamma, 1 / GMM.variances, zeta, zeta)
    assert_allclose(stats.g, g, atol=1e-4)
    assert_allclose(stats.k, np.einsum("tsm,tsmi,tj->ij", gamma, pulls, zeta), atol=1e-4)
    many = estimate_speakers(GMM, [(X, states, None)], alignment_model=TWIN, identity_up_to=29)
    one = estimate_fmllr(stats, identity_up_to=29)
    assert_allclose(many.transform.matrix[0], one.transform.matrix, atol=1e-3)


def test_an_alignment_model_with_other_gaussians_is_refused():
    with pytest.raises(InputError, match=r"has 3 states but gmm\.weights has 4"):
        accumulate_fmllr(GMM, X, LABELS, alignment_model=Gmm(*(part[:3] for part in TWIN)))
    fewer = GMM._replace(weights=np.eye(COMPONENTS, dtype="f")[[0] * STATES])
    with pytest.raises(InputError, match=r"pdf 0 has 2 Gaussians in alignment_model.* gmm has 1"):
        estimate_speakers(fewer, [(X, LABELS, None)], alignment_model=TWIN)


@pytest.mark.slow
def test_kaldis_rule_replaces_backing_off():
    stats = accumulate_fmllr(GMM, X, LABELS, alignment_model=TWIN)
    assert estimate_fmllr(stats).status == Status.DIAGONAL
    assert estimate_fmllr(stats, identity_up_to=29).status == Status.FULL
    nothing = estimate_fmllr(stats, identity_up_to=30)
    assert nothing.status == Status.IDENTITY
    assert_array_equal(nothing.transform.to_matrix(), np.eye(DIMS, DIMS + 1))


@pytest.mark.parametrize(("name", "status"), [("diag", Status.DIAGONAL), ("offset", Status.BIAS)])
def test_kaldis_names_for_structures(name, status):
    stats = accumulate_fmllr(GMM, X, LABELS, alignment_model=TWIN)
    structure = msgspec.convert(name, Structure)
    assert estimate_fmllr(stats, structure=structure, min_count=0).status == status
