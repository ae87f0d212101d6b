import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.full import FullGaussians
from jaxnorm.hmm.inference import viterbi
from jaxnorm.recognizer.acoustics.model import Model
from jaxnorm.recognizer.acoustics.scoring import ModelLikelihoods, SpeakerDensities
from jaxnorm.search.graphs import decoding_graph
from jaxnorm.search.likelihoods import BLOCK, Window
from jaxnorm.search.trellis import Trellis
from jaxnorm.search.viterbi import search_shared_graph
from jaxnorm.search.vocabulary import build_vocabulary
from jaxnorm.transforms.class_gmm import ClassGmm, expand_classes
from jaxnorm.transforms.dllt import class_log_likelihoods
from jaxnorm.transforms.tree import RegressionTree

VOCABULARY = build_vocabulary("ab", {"a": (("x",), ("y",)), "b": (("z", "y"),)}, None, 40)
STATES = 12


def random_model(seed):
    rng = np.random.default_rng(seed)
    shape = (STATES, 2, 3)
    gmm = Gmm(np.full(shape[:2], 0.5), rng.normal(0, 2, shape), rng.uniform(0.5, 2, shape))
    stay = np.linspace(0.4, 0.8, STATES, dtype=np.float32)
    return Model(jax.tree.map(np.float32, gmm), VOCABULARY.monophones, stay, stay, 0.0)


def random_features(lengths):
    rng = np.random.default_rng(5)
    return [rng.normal(0, 2, (length, 3)).astype(np.float32) for length in lengths]


def test_search_in_blocks_finds_the_path_of_one_whole_pass():
    models, features = [random_model(0), random_model(1)], random_features([150, 0, 64, 150])
    loop, speaker = decoding_graph(VOCABULARY), np.array([1, 0, 0, 0])
    adapted = SpeakerDensities(speaker, lambda own: models[own].density)
    weights = np.array([[1.0, 0.0], [3.0, 2.0]])
    found = search_shared_graph(
        ModelLikelihoods(features, adapted), models[0].topology, loop, weights
    )
    assert [len(path.units) for path in found[1]] == [0, 0]
    for index in (0, 2, 3):
        scores = models[speaker[index]].density.log_likelihoods(features[index])
        for path, (weight, penalty) in zip(found[index], weights, strict=True):
            graph = Trellis.of(models[0].topology, loop.graph).scaled(1 / weight)
            graph = graph._replace(visit=graph.visit - penalty * (loop.begins >= 0))
            states = viterbi(graph, scores / weight)[0]
            np.testing.assert_array_equal(path.units, loop.arcs.label[states])


def test_two_hundred_lengths_compile_nothing_new(compilations):
    model, loop = random_model(0), decoding_graph(VOCABULARY)
    search_shared_graph(
        ModelLikelihoods(random_features([100, 9]), model.density),
        model.topology,
        loop,
        np.array([[2.0, 0.0]]),
    )
    compilations.clear()
    likelihoods = ModelLikelihoods(random_features(range(1, 600, 3)), model.density)
    found = search_shared_graph(likelihoods, model.topology, loop, np.array([[9.0, 1.0]]))
    assert len(found) == 200
    assert not compilations


@pytest.mark.parametrize("columns", [5, 64])
def test_chosen_states_of_each_speakers_full_covariances_score_as_in_scipy(columns):
    rng = np.random.default_rng(0)
    means, roots = rng.normal(size=(2, STATES, 3)), rng.normal(size=(2, STATES, 3, 8))
    covariances = roots @ roots.swapaxes(2, 3)
    features, speaker = random_features([BLOCK, BLOCK]), np.array([1, 0])
    adapted = SpeakerDensities(
        speaker, lambda own: FullGaussians(np.float32(means[own]), np.float32(covariances[own]))
    )
    ((members, scorer),) = ModelLikelihoods(features, adapted).groups()
    states = np.full((2, columns), -1)
    states[:, :3] = [[7, 0, 3], [11, 2, 7]]
    scores = scorer(Window(members=members, rows=2, start=0, frames=BLOCK), states)
    for x, own, wanted, found in zip(features, speaker, states, scores, strict=True):
        for column, state in enumerate(wanted[:3]):
            expected = multivariate_normal(means[own, state], covariances[own, state]).logpdf(x)
            np.testing.assert_allclose(found[:, column], expected, rtol=1e-4)


def moved_classes():
    rng = np.random.default_rng(0)
    classes = np.array([0] * 9 + [2, 1, 2])
    model = ClassGmm.start(random_model(0).density, RegressionTree.flat(classes))
    moved = jax.tree.map(lambda leaf: leaf + rng.normal(0, 0.2, leaf.shape), model.transforms)
    return model._replace(transforms=jax.tree.map(np.float32, moved))


@pytest.mark.parametrize("columns", [5, 64])
def test_chosen_states_behind_class_transforms_match_the_definition(columns):
    model, features = moved_classes(), random_features([BLOCK, BLOCK])
    ((members, scorer),) = ModelLikelihoods(features, model).groups()
    states = np.full((2, columns), -1)
    states[:, :4] = [[8, 0, 10, 9], [11, 2, 7, 10]]
    scores = scorer(Window(members=members, rows=2, start=0, frames=BLOCK), states)
    for x, wanted, found in zip(features, states, scores, strict=True):
        expected = class_log_likelihoods(model.gmm, model.transforms, model.tree.classes, x)
        np.testing.assert_allclose(found[:, :4], expected[:, wanted[:4]], rtol=1e-4)


def test_tiled_class_scores_match_the_definition():
    model, (x,) = moved_classes(), random_features([20])
    np.testing.assert_allclose(
        expand_classes(model).log_likelihoods(x),
        class_log_likelihoods(model.gmm, model.transforms, model.tree.classes, x),
        rtol=1e-4,
    )
