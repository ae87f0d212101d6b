import itertools

import jax
import numpy as np
import pytest
from scipy.special import logsumexp

from jaxnorm.errors import InputError
from jaxnorm.hmm.criteria import mmi_contrast, mmi_objective, mpe_contrast
from jaxnorm.hmm.dense import is_dense
from jaxnorm.hmm.graph import dense_graph, stack_graphs
from jaxnorm.hmm.inference import forward_score, has_path, occupancies, viterbi

STATES, FRAMES = 4, 5


def random_hmm(seed, states=STATES):
    rng = np.random.default_rng(seed)
    initial, final = rng.normal(size=(2, states))
    transitions = rng.normal(size=(states, states))
    transitions[rng.random((states, states)) < 0.3] = -np.inf
    initial[0] = final[1] = -np.inf
    return initial, transitions, final


def every_path(hmm, scores):
    initial, transitions, final = hmm
    paths = np.array(list(itertools.product(range(len(initial)), repeat=len(scores))))
    weights = initial[paths[:, 0]] + final[paths[:, -1]]
    weights += transitions[paths[:, :-1], paths[:, 1:]].sum(1)
    return paths, weights + scores[np.arange(len(scores)), paths].sum(1)


def random_scores(seed):
    return 3 * np.random.default_rng(seed + 100).normal(size=(FRAMES, STATES))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
def test_inference_agrees_with_enumeration(seed, x64):
    hmm, scores = random_hmm(seed), random_scores(seed)
    graph = dense_graph(*hmm)
    paths, weights = every_path(hmm, scores)
    posterior = np.exp(weights - logsumexp(weights))
    gamma, score = occupancies(graph, scores)
    np.testing.assert_allclose([score, forward_score(graph, scores)], logsumexp(weights))
    np.testing.assert_allclose(gamma, np.tensordot(posterior, np.eye(STATES)[paths], 1), atol=1e-12)
    path, best = viterbi(graph, scores)
    np.testing.assert_array_equal(path, paths[weights.argmax()])
    np.testing.assert_allclose(best, weights.max())


@pytest.mark.parametrize("rare", [-3, -24, -200])
@pytest.mark.parametrize("spread", [3, 300])
@pytest.mark.slow
def test_a_fully_connected_hmm_is_right_at_any_range(rare, spread):
    """In float32, whose scaling ends at 87 nats. Past a range of 25, it takes logarithms."""
    rng = np.random.default_rng(0)
    initial, _, final = random_hmm(0)
    hmm = initial, np.where(rng.random((4, 4)) < 0.5, rare, 0.0), final
    scores = spread * rng.normal(size=(FRAMES, STATES))
    paths, weights = every_path(hmm, scores)
    expected = np.tensordot(np.exp(weights - logsumexp(weights)), np.eye(STATES)[paths], 1)
    mask = np.array([0, 1, 1, 0, 1, 1, 1, 0], bool)
    padded = np.full((len(mask), STATES), np.nan, np.float32)
    padded[mask] = scores
    graph = dense_graph(*hmm)
    assert is_dense(jax.tree.map(jax.numpy.asarray, graph)) == (rare > -25)
    gamma, score = occupancies(graph, padded, mask)
    gradient = jax.grad(forward_score, 1)(graph, padded, mask)
    np.testing.assert_allclose(score, logsumexp(weights), rtol=1e-5)
    np.testing.assert_allclose([gamma[mask], gradient[mask]], [expected] * 2, atol=2e-4)
    assert not gamma[~mask].any() and not gradient[~mask].any()
    assert not has_path(occupancies(graph, np.full_like(padded, -np.inf), mask)[1])


@pytest.mark.slow
def test_padded_frames_and_states_change_nothing():
    graphs = [dense_graph(*random_hmm(0)), dense_graph(*random_hmm(1, states=3))]
    scores = random_scores(0).astype(np.float32)
    padded = np.full((2, 9, STATES), np.nan, np.float32)
    padded[:, :FRAMES] = scores
    mask = ~np.isnan(padded[..., 0])
    batch = stack_graphs(graphs, 2, states=7, rows=6)
    gammas, _ = jax.vmap(occupancies)(batch, padded, mask)
    paths, _ = jax.vmap(viterbi)(batch, padded, mask)
    gradients = jax.vmap(jax.grad(forward_score, 1))(batch, padded, mask)
    for graph, gamma, path, gradient in zip(graphs, gammas, paths, gradients, strict=True):
        np.testing.assert_allclose(gamma[:FRAMES], occupancies(graph, scores)[0], atol=1e-6)
        np.testing.assert_array_equal(path, [*viterbi(graph, scores)[0], -1, -1, -1, -1])
        np.testing.assert_allclose(gradient, gamma, atol=1e-5)


def test_an_utterance_shorter_than_its_graph_has_no_path():
    steps = np.where(np.eye(4) + np.eye(4, k=1), 0, -np.inf)
    ends = np.array([0, -np.inf, -np.inf, -np.inf])
    graph, scores = dense_graph(ends, steps, ends[::-1]), np.zeros((3, 4))
    gamma, score = occupancies(graph, scores)
    assert not has_path(score)
    assert not gamma.any()
    assert (viterbi(graph, scores)[0] == -1).all()


def test_no_frames_have_no_path():
    path, score = viterbi(dense_graph(*random_hmm(0)), np.zeros((0, STATES)))
    assert path.shape == (0,)
    assert not has_path(score)


def test_too_few_columns_are_named_with_both_sizes():
    with pytest.raises(InputError, match="needs 4 labels, but log_likelihoods has 2"):
        forward_score(dense_graph(*random_hmm(0)), np.zeros((FRAMES, 2)))


@pytest.mark.slow
def test_float32_stays_accurate_over_a_long_utterance():
    graph = dense_graph(*random_hmm(2))
    scores = np.random.default_rng(0).normal(-100, 3, (20_000, STATES)).astype(np.float32)
    with jax.enable_x64(True):
        exact = np.asarray(occupancies(graph, scores.astype(float))[0])
    np.testing.assert_allclose(occupancies(graph, scores)[0], exact, atol=1e-4)


@pytest.mark.parametrize("boost", [0.0, 0.3])
@pytest.mark.slow
def test_mmi_agrees_with_enumeration_and_its_gradient(boost, x64):
    correct, competing, scores = random_hmm(0), random_hmm(2), random_scores(0)
    graphs = dense_graph(*correct), dense_graph(*competing)
    contrast = mmi_contrast(*graphs, scores, scale=0.4, boost=boost)
    boosted = 0.4 * scores - boost * np.asarray(contrast.numerator)
    expected = logsumexp(every_path(correct, 0.4 * scores)[1])
    expected -= logsumexp(every_path(competing, boosted)[1])
    value, gradient = jax.value_and_grad(mmi_objective, 2)(*graphs, scores, scale=0.4, boost=boost)
    np.testing.assert_allclose([value, contrast.objective], expected)
    difference = contrast.numerator - contrast.denominator
    np.testing.assert_allclose(gradient, 0.4 * difference, atol=1e-12)


def test_mpe_agrees_with_enumeration(x64):
    competing, scores, phones = random_hmm(2), random_scores(1), np.array([0, 0, 1, 2])
    graphs = dense_graph(*random_hmm(0)), dense_graph(*competing)
    contrast = mpe_contrast(*graphs, scores, phones=phones)
    correct, _ = occupancies(graphs[0], scores)
    paths, weights = every_path(competing, scores)
    posterior = np.exp(weights - logsumexp(weights))
    right = (np.asarray(correct) @ (phones[:, None] == phones))[np.arange(FRAMES), paths].sum(1)
    np.testing.assert_allclose(contrast.objective, posterior @ right)
    slope = np.tensordot(posterior * (right - posterior @ right), np.eye(STATES)[paths], 1)
    np.testing.assert_allclose(contrast.numerator - contrast.denominator, slope, atol=1e-12)
