import jax
import numpy as np
import pytest

from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.hmm.criteria import mmi_objective
from jaxnorm.hmm.inference import viterbi
from jaxnorm.recognizer.likelihoods import ModelLikelihoods, SpeakerDensities
from jaxnorm.recognizer.model import Model
from jaxnorm.search.graphs import decoding_graph, transcript_graph
from jaxnorm.search.likelihoods import GivenLikelihoods
from jaxnorm.search.posteriors import discriminate
from jaxnorm.search.trellis import Trellis
from jaxnorm.search.viterbi import align, decode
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


def given(model, features):
    return GivenLikelihoods([model.density.log_likelihoods(x) for x in features])


def test_search_in_blocks_finds_the_path_of_one_whole_pass():
    models, features = [random_model(0), random_model(1)], random_features([150, 0, 64, 150])
    loop, speaker = decoding_graph(VOCABULARY), np.array([1, 0, 0, 0])
    adapted = SpeakerDensities(speaker, lambda own: models[own].density)
    weights = np.array([[1.0, 0.0], [3.0, 2.0]])
    found = decode(ModelLikelihoods(features, adapted), models[0].topology, loop, weights)
    assert found[1].shape == (2, 0)
    for index in (0, 2, 3):
        scores = models[speaker[index]].density.log_likelihoods(features[index])
        for path, (weight, penalty) in zip(found[index], weights, strict=True):
            graph = Trellis.of(models[0].topology, loop.graph).scaled(
                1 / weight, -penalty * (loop.word >= 0)
            )
            np.testing.assert_array_equal(path, viterbi(graph, scores / weight)[0])


def test_alignment_spells_the_transcript_or_says_that_it_cannot():
    model, features = random_model(0), random_features([130, 8, 9])
    graphs = [transcript_graph(VOCABULARY, words, "key") for words in ("baab", "ab", "ab")]
    paths, totals = zip(*align(given(model, features), model.topology, graphs), strict=True)
    assert [word for word, _, _ in graphs[0].spans(paths[0])] == list("baab")
    assert (paths[1] == -1).all()
    assert graphs[2].spans(paths[2]) == [("a", 0, 3), ("b", 3, 9)]
    states = model.tying[graphs[0].graph.label[paths[0]]]
    along = model.density.log_likelihoods(features[0])[np.arange(130), states]
    np.testing.assert_allclose(totals[:2], [along.sum(), 0], rtol=1e-5)


def test_two_hundred_lengths_compile_nothing_new(compilations):
    model, loop = random_model(0), decoding_graph(VOCABULARY)
    decode(
        ModelLikelihoods(random_features([100]), model.density),
        model.topology,
        loop,
        np.array([[2.0, 0.0]]),
    )
    compilations.clear()
    likelihoods = ModelLikelihoods(random_features(range(1, 600, 3)), model.density)
    found = decode(likelihoods, model.topology, loop, np.array([[9.0, 1.0]]))
    assert len(found) == 200
    assert not compilations


def test_sparse_posteriors_are_the_gradient_of_the_mmi_objective():
    model, features = random_model(0), random_features([4, 40, 30])
    graphs = [transcript_graph(VOCABULARY, words, "key") for words in ("bb", "ab", "b")]
    loop = decoding_graph(VOCABULARY)
    found = discriminate(given(model, features), model.topology, graphs, loop, scale=0.2)
    gamma = np.zeros((74, STATES))
    for sign, labels in ((1, found.numerator), (-1, found.denominator)):
        gamma[labels.frame, labels.state] += sign * labels.weight
    values, gradients = [], [np.zeros((4, STATES))]  # the first is too short, and is left out
    for x, graph in zip(features[1:], graphs[1:], strict=True):
        pair = (Trellis.of(model.topology, own.graph).scaled(0.2) for own in (graph, loop))
        scores = model.density.log_likelihoods(x)
        value, gradient = jax.value_and_grad(mmi_objective, 2)(*pair, scores, scale=0.2)
        values.append(float(value))
        gradients.append(gradient / 0.2)
    assert found.objective == pytest.approx(sum(values), rel=1e-4)
    np.testing.assert_allclose(gamma, np.concatenate(gradients), atol=1.1e-3)


def test_tiled_class_scores_match_the_definition():
    rng = np.random.default_rng(0)
    classes = np.array([0] * 9 + [2, 1, 2])
    model = ClassGmm.start(random_model(0).density, RegressionTree.flat(classes))
    moved = jax.tree.map(lambda leaf: leaf + rng.normal(0, 0.2, leaf.shape), model.transforms)
    (x,) = random_features([20])
    np.testing.assert_allclose(
        expand_classes(model._replace(transforms=moved)).log_likelihoods(x),
        class_log_likelihoods(model.gmm, moved, classes, x),
        rtol=1e-4,
    )
