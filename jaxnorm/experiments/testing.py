"""Recognize a set of speakers at many points of a sweep, as one batch of copies of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import msgspec
import numpy as np

from jaxnorm.corpus.loading import Utterance
from jaxnorm.experiments.conditions import Noises
from jaxnorm.experiments.sweep import Point
from jaxnorm.parallel.processes import gather_bytes
from jaxnorm.recognizer.graphs import decoding_graph, transcript_graph
from jaxnorm.recognizer.recognition import adapt, force_align, recognize
from jaxnorm.recognizer.speech import Speech
from jaxnorm.recognizer.system import System

# What is in memory at once.
_CHUNK_UTTERANCES, _CHUNK_SPEAKERS, _CHUNK_WEIGHTS = 1024, 64, 16


class Heard(NamedTuple):
    """One utterance at one point: its words under each pair of weights, and its likelihood."""

    hypotheses: list[str]
    log_likelihood: float = 0.0
    frames: int = 0


class _Copy(NamedTuple):
    name: str
    point: int
    utterances: list[Utterance]
    scored: list[Utterance | None]


def run_test(
    system: System,
    utterances: Sequence[Utterance],
    points: Sequence[Point],
    weights: Sequence[tuple[float, float]],
    noises: Noises,
    *,
    seed: int,
    supervised: int = 0,
    likelihood: bool = False,
) -> list[dict[str, Heard]]:
    """What was heard in the utterances of every process, for each point and by key.

    With `supervised` parts, each part of a speaker is recognized after adapting to the
    transcripts of the others. Otherwise recognition sees no transcript.
    """
    found: list[dict[str, Heard]] = [{} for _ in points]
    vocabulary, graph = system.vocabulary, decoding_graph(system.vocabulary)
    settings = [_settings(point, system) for point in points]
    for chunk in _chunks(_copies(system, utterances, points, noises, seed, supervised)):
        speech = Speech(
            [one for copy in chunk for one in copy.utterances],
            settings={copy.name: settings[copy.point] for copy in chunk},
            seed=seed,
        )
        each = [(copy.point, one) for copy in chunk for one in copy.scored]
        scored = {index: (point, one) for index, (point, one) in enumerate(each) if one}
        fit = adapt(system, speech, supervised=supervised > 0)
        for point, one in scored.values():
            found[point][one.key] = Heard([])
        for part in np.split(
            np.array(weights), range(_CHUNK_WEIGHTS, len(weights), _CHUNK_WEIGHTS)
        ):
            paths = recognize(fit, speech, list(scored), part)
            for (point, one), own in zip(scored.values(), paths, strict=True):
                spoken = (" ".join(word for word, _, _ in graph.spans(path)) for path in own)
                found[point][one.key].hypotheses.extend(spoken)
        if likelihood:
            known = {index: pair for index, pair in scored.items() if _spelled(pair[1], system)}
            graphs = [transcript_graph(vocabulary, u.words or (), u.key) for _, u in known.values()]
            aligned = zip(
                known.values(), *force_align(fit, speech, list(known), graphs), strict=True
            )
            for (point, one), path, score in aligned:
                frames = int(np.sum(path >= 0))
                found[point][one.key] = Heard(
                    found[point][one.key].hypotheses, float(score), frames
                )
    shares = [decode_heard(share) for share in gather_bytes(msgspec.json.encode(found))]
    return [{k: v for share in shares for k, v in share[i].items()} for i in range(len(points))]


def decode_heard(data: bytes) -> list[dict[str, Heard]]:
    return msgspec.json.decode(data, type=list[dict[str, Heard]])


def _spelled(utterance: Utterance, system: System) -> bool:
    return all(word in system.vocabulary.lexicon for word in utterance.words or ())


def _settings(point: Point, system: System) -> dict[str, Any]:
    seconds = point.values.get("seconds", np.inf)
    return point.values | {"frames": 1000 * seconds / system.front.config.frame_shift_ms}


def _copies(
    system: System,
    utterances: Sequence[Utterance],
    points: Sequence[Point],
    noises: Noises,
    seed: int,
    supervised: int,
) -> Iterator[_Copy]:
    by_speaker: dict[str, list[Utterance]] = {}
    for one in utterances:
        by_speaker.setdefault(one.speaker, []).append(one)
    for speaker, own in by_speaker.items():
        sounds: dict[Any, list[Utterance]] = {}
        parts = max(min(supervised, len(own)), 1)
        for (index, (condition, values)), part in product(enumerate(points), range(parts)):
            snr = values.get("snr", condition.snr)
            sound = msgspec.structs.replace(condition, snr=snr), values.get("seed", seed)
            if sound not in sounds:
                sounds[sound] = [noises.heard(one, *sound) for one in own]
            labels = [condition.label] * (len(points) > 1) + [f"{k} {v}" for k, v in values.items()]
            labels += [f"part {part + 1}"] * (parts > 1)
            name = f"{speaker} [{', '.join(labels)}]" if labels else speaker
            scored = [one if i % parts == part else None for i, one in enumerate(own)]
            blind = [
                replace(
                    one,
                    speaker=name,
                    words=None if tested or not _spelled(one, system) else one.words,
                )
                for one, tested in zip(sounds[sound], scored, strict=True)
            ]
            yield _Copy(name, index, blind, scored)


def _chunks(copies: Iterator[_Copy]) -> Iterator[list[_Copy]]:
    chunk: list[_Copy] = []
    for copy in copies:
        chunk.append(copy)
        if len(chunk) == _CHUNK_SPEAKERS or sum(len(c.scored) for c in chunk) >= _CHUNK_UTTERANCES:
            yield chunk
            chunk = []
    if chunk:
        yield chunk
