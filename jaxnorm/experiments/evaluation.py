"""Hand a set of speakers to the recognizer at many points of a sweep, and keep what it heard."""

import zlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from jaxnorm.corpus.utterances import Utterance
from jaxnorm.experiments.conditions import Noises
from jaxnorm.experiments.copies import Copier, Copy
from jaxnorm.experiments.sweep import Point
from jaxnorm.parallel.processes import gather_bytes
from jaxnorm.progress import task
from jaxnorm.recognizer.front.kept_cepstra import KeptCepstra
from jaxnorm.recognizer.front.speech import Scope, Speech
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.recognition.hypotheses import Heard, hear
from jaxnorm.recognizer.system import System
from jaxnorm.search.decoder import Weights

# For each point, what was heard in each utterance, by key.
Hearing = list[dict[str, Heard]]


class Evaluation(NamedTuple):
    """How a system is tested. Unless it is `supervised`, recognition sees no transcript."""

    points: Sequence[Point]
    weights: Sequence[Weights]
    seed: int
    supervised: int = 0
    likelihood: bool = False
    scope: Scope = "speaker"

    def run(
        self, system: System, utterances: Sequence[Utterance], noises: Noises, kept: KeptCepstra
    ) -> Hearing:
        """What was heard in the utterances of every process."""
        known = system.vocabulary.lexicon
        copier = Copier(self.points, noises, self.seed, self.supervised, known)
        here: Hearing = [{} for _ in self.points]
        with task("recognizing", copier.count(utterances)) as advance:
            for chunk in copier.chunks(utterances):
                for point, key, heard in self._hear(system, copier, chunk, kept):
                    here[point][key] = heard
                    advance()
        return gathered(here)

    def _hear(
        self, system: System, copier: Copier, chunk: Sequence[Copy], kept: KeptCepstra
    ) -> Iterator[tuple[int, str, Heard]]:
        given: list[Utterance] = []
        scored: dict[int, tuple[int, Utterance]] = {}
        for copy in chunk:
            scored |= {len(given) + at: (copy.point, one) for at, one in copy.scored.items()}
            given += copy.utterances
        overrides = [_overrides(self.points[copy.point], system) for copy in chunk]
        references = {
            member: one.words or ()
            for member, (_, one) in scored.items()
            if self.likelihood and copier.is_spelled(one)
        }
        found = hear(
            system,
            Workspace(Speech(given, seed=self.seed, scope=self.scope), overrides, kept),
            list(scored),
            self.weights,
            supervised=self.supervised > 0,
            references=references,
        )
        for (point, one), heard in zip(scored.values(), found, strict=True):
            yield point, one.key, heard


def _overrides(point: Point, system: System) -> dict[str, float]:
    seconds = point.values.get("seconds", np.inf)
    return point.values | {"frames": round(seconds / system.front.frame_seconds, 6)}


def gathered(here: Hearing) -> Hearing:
    """What this process heard, together with what the others did."""
    everyones: Hearing = [{} for _ in here]
    for share in gather_bytes(packed(here).tobytes()):
        for whole, part in zip(everyones, unpacked(share), strict=True):
            whole.update(part)
    return everyones


def packed(hearing: Hearing) -> np.ndarray:
    return np.frombuffer(zlib.compress(msgspec.json.encode(hearing)), np.uint8)


def unpacked(data: bytes) -> Hearing:
    return msgspec.json.decode(zlib.decompress(data), type=Hearing)
