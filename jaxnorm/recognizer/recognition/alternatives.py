"""The n-best lists of utterances, each of which begins with the sentence that was recognized."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxnorm.search.decoder import Decoder, Weights
from jaxnorm.search.lattice import Lattice, Words
from jaxnorm.search.likelihoods import Likelihoods
from jaxnorm.search.rescoring import sentence_scores


class Alternative(NamedTuple):
    """A sentence, and its log-probability less that of the most likely one."""

    text: str
    score: float


def alternatives(
    likelihoods: Likelihoods,
    decoder: Decoder,
    recognized: Sequence[Words],
    lattices: Sequence[Lattice],
    weights: Weights,
    count: int,
) -> list[list[Alternative]]:
    """Where an exact search has beaten the lattice, the whole list is scored again exactly."""
    lists = [{words: -loss for words, loss in one.n_best(weights, count)} for one in lattices]
    beaten = [at for at, best in enumerate(recognized) if next(iter(lists[at]), best) != best]
    sentences = {at: list(dict.fromkeys([recognized[at], *lists[at]])) for at in beaten}
    for rank in range(count + 1):
        if places := [at for at in beaten if rank < len(sentences[at])]:
            ranked = [sentences[at][rank] for at in places]
            scores = sentence_scores(likelihoods.subset(places), decoder, ranked, weights)
            for at, words, score in zip(places, ranked, scores, strict=True):
                lists[at][words] = score

    def listed(best: Words, scores: dict[Words, float]) -> list[Alternative]:
        top = scores.pop(best, 0.0)
        others = sorted(scores.items(), key=lambda pair: -pair[1])
        return [
            Alternative(
                " ".join(decoder.vocabulary.words[word] for word in words), min(s - top, 0.0)
            )
            for words, s in [(best, top), *others][:count]
        ]

    return list(map(listed, recognized, lists))
