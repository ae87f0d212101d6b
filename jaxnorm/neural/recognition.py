"""Recognize utterances with a calibrated model, speaker by speaker."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple, get_args

from jaxnorm.corpus.utterances import Utterance, by_speaker
from jaxnorm.errors import InputError
from jaxnorm.neural.adaptation import Adapter
from jaxnorm.neural.model import OpenModel
from jaxnorm.neural.pieces import Piece, pieces_of
from jaxnorm.neural.system import NeuralSystem
from jaxnorm.neural.words import BestPath, Word
from jaxnorm.progress import tracked

AdaptTo = Literal["speaker", "past", "utterance", "none"]


class Recognized(NamedTuple):
    """`choice` says how the utterance was adapted."""

    utterance: Utterance
    words: list[Word]
    seconds: float
    choice: str


def check_adaptation(scope: AdaptTo, epochs: int) -> None:
    if scope not in get_args(AdaptTo):
        raise InputError(f"adapt_to is {scope!r}; it must be one of {', '.join(get_args(AdaptTo))}")
    if not isinstance(epochs, int) or epochs < 0:
        raise InputError(f"epochs is {epochs!r}; it must be a whole number, 0 or more")


def recognized(
    system: NeuralSystem,
    model: OpenModel,
    utterances: Sequence[Utterance],
    scope: AdaptTo,
    epochs: int,
) -> Iterator[Recognized]:
    for spoken in by_speaker(utterances).values():
        adapter, cut = Adapter(system, model, epochs), [pieces_of(one.audio) for one in spoken]
        if scope == "speaker":
            adapter.learn([piece for pieces in cut for piece in pieces])
        for one, pieces in zip(spoken, cut, strict=True):
            if scope == "utterance":
                adapter = Adapter(system, model, epochs)
            if scope in ("past", "utterance"):
                adapter.learn(pieces)
            seconds = pieces[-1].start + pieces[-1].seconds if pieces else 0.0
            yield Recognized(one, _words(adapter, pieces), seconds, adapter.choice)


def _words(adapter: Adapter, pieces: Sequence[Piece]) -> list[Word]:
    if not pieces:
        return []
    model, path = adapter.model, BestPath.of(adapter.scores(pieces[0]))
    for piece in tracked(pieces[1:], "recognizing a long recording") if pieces[1:] else ():
        first = round(piece.start / model.output_seconds)
        path = path.joined(BestPath.of(adapter.scores(piece)), first, model.tokens)
    return list(path.words(model.tokens, model.blank))
