"""Adapt a calibrated model to a speaker, with no transcript."""

from collections.abc import Mapping, Sequence

import numpy as np

from jaxnorm.neural.matching import Map, fit_map
from jaxnorm.neural.model import Features, OpenModel, Scores
from jaxnorm.neural.pieces import Piece, sample_of
from jaxnorm.neural.steps import Heard, doubt, mismatch_of, stepped, transform_of, transformed
from jaxnorm.neural.system import NeuralSystem
from jaxnorm.progress import tracked
from jaxnorm.transforms.layer import RATE, Descent

# The speech that is learned from at once, and the part of it on which the closed form is judged.
_POOL_SECONDS, _TRIAL_SECONDS = 60, 30
# The steps that `RATE` suits. Fewer are taken at a higher rate, and more at a lower one.
_USUAL_STEPS = 12

NOT_ADAPTED = "not adapted"
_FAMILIAR = "not adapted, as it is like the calibration speech"
_CHOICES = {
    (True, False): "adapted in closed form",
    (True, True): "adapted in closed form, then by gradient steps",
    (False, False): "not adapted, as the closed form made the model less sure",
    (False, True): "adapted by gradient steps alone, as the closed form made the model less sure",
}


class Adapter:
    """What has been learned of one speaker. It holds a minute or two of speech, however much came.

    `choice` says what is done to that speaker's features.
    """

    def __init__(self, system: NeuralSystem, model: OpenModel, epochs: int) -> None:
        self.system, self.model, self.epochs = system, model, epochs
        self.choice = NOT_ADAPTED
        self._pool: dict[Piece, Heard] = {}
        self._scores: dict[Piece, Scores] = {}  # those that are known under the present choice
        self._matching: Map | None = None
        # Of the pooled pieces that were tried: the model's doubt, and the closed form's gain on it.
        self._doubts: dict[Piece, float] = {}
        self._gains: dict[Piece, float] = {}
        self._descent, self._steps = Descent.start(system.units, full=False), 0
        self._refined = False

    def learn(self, pieces: Sequence[Piece]) -> None:
        """Take in more of the speaker's speech, and choose again."""
        new = self._admitted(sample_of(pieces, _POOL_SECONDS))
        if not new:
            return
        system, frames = self.system, np.concatenate([h.sounding() for h in self._pool.values()])
        self._matching, self._refined = None, False
        self._scores = {piece: self._scored(piece) for piece in sample_of(new, _TRIAL_SECONDS)}
        self._doubts |= {piece: doubt(self.model, x) for piece, x in self._scores.items()}
        is_near = mismatch_of(system.units, frames) <= system.usual_mismatch
        if is_near and _mean_over_time(self._doubts) <= system.usual_doubt:
            self.choice = _FAMILIAR
            return
        self._try(fit_map(system.method, system.target, frames, system.share))
        if self.epochs:
            self._refine(new)
        self.choice = _CHOICES[self._matching is not None, self._refined]

    def scores(self, piece: Piece) -> Scores:
        return self._scores[piece] if piece in self._scores else self._scored(piece)

    def _scored(self, piece: Piece) -> Scores:
        if piece not in self._pool and not (self._matching or self._refined):
            return self.model.scores(piece.audio.read(self.model.rate))
        samples, x = self._pool.get(piece) or self._heard(piece)
        y = self._closed_form(x)
        if self._refined:
            y = transformed(transform_of(self._descent, self.system.units), y)
        return self.model.scores(samples, y)

    def _heard(self, piece: Piece) -> Heard:
        return Heard.by(self.model, piece.audio.read(self.model.rate))

    def _admitted(self, pieces: Sequence[Piece]) -> list[Piece]:
        """Those that have any sound. They join the pool, which the oldest leave."""
        new = {piece: heard for piece in pieces if (heard := self._heard(piece)).samples.any()}
        self._pool |= new
        while len(self._pool) > len(new) and sum(p.seconds for p in self._pool) > _POOL_SECONDS:
            oldest = next(iter(self._pool))
            for known in self._pool, self._doubts, self._gains:
                known.pop(oldest, None)
        return list(new)

    def _closed_form(self, x: Features) -> Features:
        return transformed(self.system.correction, self._matching(x)) if self._matching else x

    def _try(self, matching: Map) -> None:
        """Keep the closed form if it makes the model surer of the pieces that it has scored."""
        self._matching = matching
        with_it = {piece: self._scored(piece) for piece in self._scores}
        for piece, scores in with_it.items():
            self._gains[piece] = self._doubts[piece] - doubt(self.model, scores)
        if _mean_over_time(self._gains) <= 0:
            self._matching = None
        else:
            self._scores = with_it

    def _refine(self, pieces: Sequence[Piece]) -> None:
        pooled = [self._pool[piece] for piece in pieces]
        prepared = [Heard(samples, self._closed_form(x)) for samples, x in pooled]
        self._steps += len(prepared) * self.epochs
        rate = RATE * (_USUAL_STEPS / self._steps) ** 0.5
        for heard in tracked(prepared * self.epochs, "adapting"):
            self._descent = stepped(self.model, self._descent, self.system.units, heard, rate)
        self._scores, self._refined = {}, True


def _mean_over_time(values: Mapping[Piece, float]) -> float:
    return float(np.average(list(values.values()), weights=[piece.seconds for piece in values]))
