"""What all accumulators share: soft labels, addition and bounded memory."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import norm

import jaxnorm
from jaxnorm import Affine, FullGaussians, Gmm, InputError


def full_gaussians(gmm):
    identity = np.eye(gmm.means.shape[-1], dtype=np.float32)
    return FullGaussians(gmm.means[:, 0], gmm.variances[:, 0, None] * identity[None])


def lda(gmm, *frames):
    return jaxnorm.accumulate_lda(*frames, classes=len(gmm.weights))


def objective(gmm, *frames):
    return jaxnorm.fmllr_objective(Affine.identity(gmm.means.shape[-1]), gmm, *frames)


def warp(gmm, x, *labels):
    return jaxnorm.search_warp(gmm, x[None], np.ones(1), *labels).scores


ACCUMULATORS = {
    "moments": jaxnorm.accumulate_moments,
    "full moments": partial(jaxnorm.accumulate_moments, full=True),
    "full": lambda gmm, *frames: jaxnorm.accumulate_full(full_gaussians(gmm), *frames),
    "fmllr": jaxnorm.accumulate_fmllr,
    "mllt": jaxnorm.accumulate_mllt,
    "lda": lda,
}
LABELLED = ACCUMULATORS | {"objective": objective, "warp": warp}


def assert_close(ours, wanted, tolerance=1e-4):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(a, b, atol=tolerance * np.abs(b).max())


@pytest.mark.parametrize("name", LABELLED)
@pytest.mark.slow
def test_posteriors_weigh_a_copy_of_each_frame_for_each_state(name, gmm, draw, random):
    x, _ = draw(gmm, 300)
    posteriors = random.dirichlet(np.full(24, 0.1), 300).astype(np.float32)
    weights = random.random(300).astype(np.float32)
    x[3], posteriors[3] = np.nan, 0
    x[-1], posteriors[-1], weights[-1] = np.nan, np.nan, 0
    shares = np.nan_to_num(posteriors * weights[:, None]).ravel()
    copies = np.repeat(x, 24, axis=0), np.tile(np.arange(24), 300), shares
    assert_close(LABELLED[name](gmm, x, posteriors, weights), LABELLED[name](gmm, *copies))


@pytest.mark.parametrize("name", ["moments", "fmllr", "mllt"])
@pytest.mark.slow
def test_one_state_needs_no_labels(name, gmm, draw):
    accumulate, (x, _) = ACCUMULATORS[name], draw(gmm, 7200)
    one, labels = Gmm(*(leaf[1:2] for leaf in gmm)), np.ones(7200, int)
    wanted = accumulate(gmm, x, labels, np.ones(7200, np.float32))
    if name == "moments":
        wanted = *(leaf[1:2] for leaf in wanted[:3]), wanted.log_likelihood
    if name == "fmllr":  # its statistics are about the model's centre, and its estimate is not
        accumulate = lambda *call: jaxnorm.estimate_fmllr(jaxnorm.accumulate_fmllr(*call))  # noqa: E731
        wanted = jaxnorm.estimate_fmllr(wanted)
    assert_close(accumulate(one, x, None), wanted, 1e-3)
    with pytest.raises(InputError, match="need labels when there are 24 states"):
        accumulate(gmm, x, None)
    with pytest.raises(InputError, match=r"integers of shape \(7200, 1\)"):
        accumulate(one, x, 0 * labels[:, None])


def test_gaussians_far_apart_keep_their_digits(random):
    means = np.float32([[-1e4, 0], [1e4, 0], [1e4, 1]])
    gmm = Gmm(np.full((1, 3), 1 / 3), means[None], np.ones((1, 3, 2)))
    x = random.normal(means[np.arange(300) % 3]).astype(np.float32)
    residuals = x[:, None].astype(float) - means
    joint = norm.logpdf(residuals).sum(axis=-1) - np.log(3)
    second = np.einsum("tm,tmd->md", softmax(joint, axis=1), residuals**2)
    assert_close(jaxnorm.accumulate_moments(gmm, x, None).second[0], second)
    assert_close(gmm.log_likelihoods(x)[:, 0], logsumexp(joint, axis=1))


@pytest.mark.slow
def test_speakers_may_have_posteriors(gmm, draw):
    x, states = draw(gmm)
    states[:9] = -1
    hard, soft = (x, states, None), (x, states[:, None] == np.arange(24), None)
    estimates = [jaxnorm.estimate_speakers(gmm, [speaker]) for speaker in (soft, hard)]
    assert estimates[0].count == len(x) - 9
    assert_close(*(estimate.transform.to_matrix() for estimate in estimates))
    with pytest.raises(InputError, match="speaker 1: give labels for every speaker, or posteriors"):
        jaxnorm.estimate_speakers(gmm, [hard, soft])


@pytest.mark.parametrize("name", ACCUMULATORS)
def test_statistics_add(name, gmm, draw):
    (x, states), parts = draw(gmm, 7200), np.float32(np.arange(7200) % 3 == np.arange(3)[:, None])
    whole, *each = (ACCUMULATORS[name](gmm, x, states, w) for w in (parts.sum(axis=0), *parts))
    for total in (sum(each), each[0] + each[1] + each[2], jax.jit(sum)(each)):
        assert type(total) is type(whole)
        assert_close(total[:3], whole[:3])  # LDA's fourth field tells speakers apart


def test_unlike_statistics_do_not_add(gmm, draw):
    frames = *draw(gmm, 7200), np.ones(7200, np.float32)
    stats = {name: accumulate(gmm, *frames) for name, accumulate in ACCUMULATORS.items()}
    for other, message in [
        (stats["full moments"], r"second is of shape \(24, 3, 4\) in one and .* \(24, 3, 4, 4\)"),
        (stats["lda"], "cannot add LdaStatistics to Moments"),
        (1, "cannot add int to Moments"),
    ]:
        with pytest.raises(InputError, match=message):
            stats["moments"] + other
    with pytest.raises(InputError, match="the same function"):
        stats["fmllr"] + stats["mllt"]


def planned_bytes(function, states, soft):
    """The working memory for 512 Gaussians of 39 dimensions and 100,000 frames."""
    shapes = (states, 512 // states), *[(states, 512 // states, 39)] * 2, (100_000, 39)
    *gmm, x = (jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)
    form = ((100_000, states), np.float32) if soft else ((100_000,), np.int32)
    lowered = jax.jit(function).lower(Gmm(*gmm), x, jax.ShapeDtypeStruct(*form))
    return lowered.compile().memory_analysis().temp_size_in_bytes


@pytest.mark.parametrize(("states", "soft"), [(1, False), (2, False), (512, True)])
@pytest.mark.parametrize("name", ACCUMULATORS)
@pytest.mark.slow
def test_memory_does_not_grow_with_frames_times_gaussians(name, states, soft):
    one_byte_for_each_pair = 100_000 * 512
    assert planned_bytes(ACCUMULATORS[name], states, soft) < one_byte_for_each_pair
