"""What a system hears in some speech: all that an experiment asks of the recognizer at test."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxnorm.recognizer.fit import AnyFit
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.recognition.adaptation import adapt
from jaxnorm.recognizer.recognition.decoding import force_align, sentences
from jaxnorm.recognizer.system import System
from jaxnorm.search.decoder import Weights
from jaxnorm.search.graphs import transcript_graph


class Heard(NamedTuple):
    """One utterance's words under each pair of weights, and the likelihood of its reference."""

    hypotheses: list[str]
    log_likelihood: float = 0.0
    frames: int = 0


def hear(
    system: System,
    work: Workspace,
    members: Sequence[int],
    weights: Sequence[Weights],
    *,
    supervised: bool = False,
    references: Mapping[int, Sequence[str]] | None = None,
) -> list[Heard]:
    """Adapt to all the speech, then decode the `members`.

    `references` are the true words of some members. They are aligned for their likelihood once
    all else is done, and so reach no hypothesis.
    """
    fit = adapt(system, work, supervised=supervised)
    hypotheses = sentences(fit, work, members, weights)
    likelihoods = _likelihoods(fit.without_network(), work, references or {})
    return [
        Heard(texts, *likelihoods.get(member, ()))
        for member, texts in zip(members, hypotheses, strict=True)
    ]


def _likelihoods(
    fit: AnyFit, work: Workspace, references: Mapping[int, Sequence[str]]
) -> dict[int, tuple[float, int]]:
    """The log-likelihood of each reference, and the frames that it covers."""
    graphs = [transcript_graph(fit.vocabulary, words) for words in references.values()]
    paths = force_align(fit, work, list(references), graphs).fetched()
    return {
        member: (path.log_likelihood, len(path.units) if path.found else 0)
        for member, path in zip(references, paths, strict=True)
    }
