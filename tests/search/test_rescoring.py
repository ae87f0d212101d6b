import numpy as np
import pytest

from jaxnorm.recognizer.recognition.alternatives import alternatives
from jaxnorm.search.beam import Beams
from jaxnorm.search.decoder import Decoder, SearchSettings
from tests.search.toy import Toy, given

WEIGHTS = (7.0, 0.5)


@pytest.mark.slow
def test_a_list_is_scored_from_the_exact_search_where_the_lattice_has_lost_its_words():
    toy = Toy()
    scores = [toy.scores(17, 30) for _ in range(6)]
    truths, likelihoods = [toy.ranked(own, *WEIGHTS) for own in scores], given(scores)
    best = [tuple(toy.vocabulary.indices(truth[0][0]).tolist()) for truth in truths]
    decoder = Decoder(
        toy.vocabulary, toy.topology, toy.lexical, SearchSettings(Beams(10, 100.0, 100.0, 1))
    )

    def spoilt(lattice, words):
        """Its best path is no longer the true one, and all its scores are off."""
        opens = (lattice.source == 0) & (lattice.word[lattice.target] == (*words, 3)[0])
        return lattice._replace(acoustic=1.5 * lattice.acoustic - 1e4 * opens)

    lattices = list(map(spoilt, decoder.lattices(likelihoods, lambda own: own), best))
    lists = alternatives(likelihoods, decoder, best, lattices, WEIGHTS, 3)
    for truth, listed in zip(truths, lists, strict=True):
        sentences = [tuple(one.text.split()) for one in listed]
        assert sentences[0] == truth[0][0] and len(set(sentences)) == 3
        wanted = [dict(truth)[words] - truth[0][1] for words in sentences]
        np.testing.assert_allclose([one.score for one in listed], wanted, atol=1e-3)
        assert listed[0].score == 0 > listed[1].score >= listed[2].score
