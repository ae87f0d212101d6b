import jax
import numpy as np
import pytest

from jaxnorm.hmm.criteria import mmi_objective
from jaxnorm.search import posteriors
from jaxnorm.search.beam import Beams
from jaxnorm.search.competitors import find_pairs, weighted
from jaxnorm.search.graphs import decoding_graph, transcript_graph
from jaxnorm.search.likelihoods import GivenLikelihoods
from jaxnorm.search.posteriors import discriminate
from jaxnorm.search.trellis import Trellis
from tests.search.toy import STATES, Toy

TEXTS = ("bb", "ab", "b")


def transcripts(toy):
    vocabulary = toy.vocabulary
    return [
        weighted(transcript_graph(vocabulary, own), vocabulary.grammar(), vocabulary.indices(own))
        for own in TEXTS
    ]


def gradient(found):
    gamma = np.zeros((74, STATES))
    for sign, labels in ((1, found.numerator), (-1, found.denominator)):
        gamma[labels.frame, labels.state] += sign * labels.weight
    return gamma


def test_sparse_posteriors_are_the_gradient_of_the_mmi_objective():
    toy = Toy(cross_word=True)
    scores, graphs = [toy.scores(frames) for frames in (4, 40, 30)], transcripts(toy)
    loop = decoding_graph(toy.vocabulary)
    found = discriminate(GivenLikelihoods(scores), toy.topology, graphs, loop, scale=0.2)
    values, gradients = [], [np.zeros((4, STATES))]  # the first is too short, and is left out
    for own, graph in zip(scores[1:], graphs[1:], strict=True):
        pair = (Trellis.of(toy.topology, one.graph).scaled(0.2) for one in (graph, loop))
        value, slope = jax.value_and_grad(mmi_objective, 2)(*pair, own, scale=0.2)
        values.append(float(value))
        gradients.append(slope / 0.2)
    assert found.objective == pytest.approx(sum(values), rel=1e-4)
    np.testing.assert_allclose(gradient(found), np.concatenate(gradients), atol=1.1e-3)


@pytest.mark.parametrize("options", [{"boost": 0.1}, {"phones": np.arange(STATES) // 3}])
def test_lattice_denominators_approach_the_exact_one_as_the_beam_widens(options):
    toy = Toy(order=1, cross_word=True)
    likelihoods = GivenLikelihoods([toy.scores(frames, 20) for frames in (4, 40, 30)])
    words = [toy.vocabulary.indices(text) for text in TEXTS]

    def contrast(competitors):
        inputs = likelihoods, toy.topology, transcripts(toy), competitors
        return discriminate(*inputs, scale=1 / 16, **options)

    def within(beam):
        pairs = find_pairs(likelihoods, toy.topology, toy.vocabulary, words, Beams(10, 99.0, beam))
        return contrast(pairs.graphs(toy.vocabulary))

    exact, narrow, wide = contrast(decoding_graph(toy.vocabulary)), within(0.5), within(99.0)
    assert wide.objective == pytest.approx(exact.objective, rel=1e-4)
    np.testing.assert_allclose(gradient(wide), gradient(exact), atol=2e-3)
    assert narrow.objective != pytest.approx(exact.objective, rel=1e-3)
    if "boost" in options:
        assert narrow.objective > exact.objective


def test_an_utterance_that_is_too_long_is_left_out_and_listed(monkeypatch):
    toy = Toy(order=1)
    likelihoods = GivenLikelihoods([toy.scores(frames) for frames in (30, 400, 30)])
    monkeypatch.setattr(posteriors, "_MOST_CELLS", 15_000)
    loop = decoding_graph(toy.vocabulary)
    found = discriminate(likelihoods, toy.topology, transcripts(toy), loop, scale=0.2)
    assert found.too_long.tolist() == [1]
    assert set(found.numerator.frame) == {*range(30), *range(430, 460)}


def test_utterances_in_batches_of_two_widths_get_the_posteriors_that_they_get_alone():
    toy = Toy(cross_word=True)
    scores, graphs = [toy.scores(frames) for frames in (12, 32, 30)], transcripts(toy)
    loop = decoding_graph(toy.vocabulary)
    competitors = [loop, graphs[1], loop]
    assert len(posteriors._shapes(np.arange(3), np.full(3, 192), graphs, competitors)) == 2

    def contrast(members):
        scored, *own = ([each[i] for i in members] for each in (scores, graphs, competitors))
        return discriminate(GivenLikelihoods(scored), toy.topology, *own, scale=0.2)

    together, alone = contrast(range(3)), [contrast([member]) for member in range(3)]
    assert together.objective == pytest.approx(sum(own.objective for own in alone), rel=1e-5)
    expected = np.concatenate(
        [gradient(own)[: len(x)] for own, x in zip(alone, scores, strict=True)]
    )
    assert np.abs(expected).max() > 0.5
    np.testing.assert_allclose(gradient(together), expected, atol=1.1e-3)
