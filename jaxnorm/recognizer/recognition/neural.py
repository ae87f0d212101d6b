"""Transcripts from a pretrained neural recognizer."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxnorm.corpus.screening import readable
from jaxnorm.corpus.utterances import Utterance
from jaxnorm.neural.model import OpenModel
from jaxnorm.neural.recognition import AdaptTo, recognized
from jaxnorm.neural.system import NeuralSystem
from jaxnorm.neural.words import Word
from jaxnorm.recognizer.recognition.transcripts import Span, Transcript


def neural_transcripts(
    system: NeuralSystem,
    model: OpenModel,
    utterances: Sequence[Utterance],
    scope: AdaptTo,
    epochs: int,
) -> Iterator[Transcript]:
    no_features = np.zeros((0, len(system.units.mean)), np.float32)
    for found in recognized(system, model, readable(utterances, model.rate), scope, epochs):
        words = [_span(word, model.output_seconds, found.seconds) for word in found.words]
        transcript = Transcript(found.utterance.key, words, [], found.seconds, no_features)
        transcript.speaker, transcript.adaptation = found.utterance.speaker, found.choice
        yield transcript


def _span(word: Word, step: float, duration: float) -> Span:
    start, end = (min(round(frame * step, 6), duration) for frame in (word.start, word.stop))
    span = Span(word.text, start, end)
    span.confidence = word.confidence
    return span
