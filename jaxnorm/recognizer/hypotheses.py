"""What a system hears in some speech: all that an experiment asks of the recognizer at test."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxnorm.recognizer.adaptation import adapt
from jaxnorm.recognizer.decoding import decode, force_align
from jaxnorm.recognizer.fit import AnyFit
from jaxnorm.recognizer.system import System, Weights
from jaxnorm.recognizer.workspace import Workspace
from jaxnorm.search.graphs import decoding_graph, transcript_graph

_WEIGHTS_AT_ONCE = 16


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
    hypotheses = _hypotheses(fit, work, members, weights)
    likelihoods = _likelihoods(fit, work, references or {})
    return [
        Heard(own, *likelihoods.get(member, ()))
        for member, own in zip(members, hypotheses, strict=True)
    ]


def _hypotheses(
    fit: AnyFit, work: Workspace, members: Sequence[int], weights: Sequence[Weights]
) -> list[list[str]]:
    graph = decoding_graph(fit.vocabulary)
    found: list[list[str]] = [[] for _ in members]
    for start in range(0, len(weights), _WEIGHTS_AT_ONCE):
        part = np.array(weights[start : start + _WEIGHTS_AT_ONCE])
        for own, paths in zip(found, decode(fit, work, members, part), strict=True):
            own += (" ".join(word for word, _, _ in graph.spans(path)) for path in paths)
    return found


def _likelihoods(
    fit: AnyFit, work: Workspace, references: Mapping[int, Sequence[str]]
) -> dict[int, tuple[float, int]]:
    """The log-likelihood of each reference, and the frames that it covers."""
    keys = work.speech.keys
    graphs = [transcript_graph(fit.vocabulary, words, keys[i]) for i, words in references.items()]
    paths = force_align(fit, work, list(references), graphs)
    return {
        member: (float(path.log_likelihood), int(np.sum(path.states >= 0)))
        for member, path in zip(references, paths, strict=True)
    }
