"""Read all audio before the work begins, so that a bad recording costs only its own utterances."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import msgspec
import numpy as np

from jaxnorm.corpus.loading import Corpus
from jaxnorm.corpus.utterances import Utterance
from jaxnorm.errors import InputError, some, warn
from jaxnorm.io.files.problems import lose
from jaxnorm.io.formats.audio import FileAudio, MemoryAudio
from jaxnorm.parallel.processes import gather_bytes, own_share
from jaxnorm.parallel.threads import threaded
from jaxnorm.progress import tracked


def readable(utterances: Sequence[Utterance], rate: int) -> list[Utterance]:
    """The utterances whose audio can be read. It warns of audio sampled below `rate`."""
    faults = _faults(utterances, rate)
    lose(faults, len(utterances))
    return [one for one in utterances if one.key not in faults]


def screened(corpus: Corpus, *, shared: bool = False) -> Corpus:
    """Unreadable audio is left out of training. In dev and test, its words count as errors.

    If `shared`, every process calls this, and reads only its own speakers.
    """
    nothing, sets = MemoryAudio(np.zeros(0, np.float32), corpus.sample_rate), {}
    find = _everyones_faults if shared else _faults
    for name, utterances in corpus.sets.items():
        faults = find(utterances, corpus.sample_rate)
        if name == "train":
            lose(faults, len(utterances), "not trained on")
            sets[name] = tuple(one for one in utterances if one.key not in faults)
        else:
            lose(faults, len(utterances), f"scored in {name} as if nothing were heard")
            sets[name] = tuple(
                replace(one, source=nothing) if one.key in faults else one for one in utterances
            )
    return replace(corpus, train=sets["train"], dev=sets["dev"], test=sets["test"])


def seconds_of(utterance: Utterance) -> float | None:
    """The length of its audio, if it has audio."""
    source = utterance.source
    if isinstance(source, MemoryAudio):
        return len(source.samples) / source.rate
    return source.survey().seconds if isinstance(source, FileAudio) else None


def _everyones_faults(utterances: Sequence[Utterance], rate: int) -> Mapping[str, str]:
    speakers = set(own_share(sorted({one.speaker for one in utterances})))
    faults = _faults([one for one in utterances if one.speaker in speakers], rate)
    shares = map(msgspec.json.decode, gather_bytes(msgspec.json.encode(faults)))
    return {key: fault for share in shares for key, fault in share.items()}


def _faults(utterances: Sequence[Utterance], rate: int) -> Mapping[str, str]:
    found = tracked(threaded(_rate_or_fault, utterances), "checking the audio", len(utterances))
    by_key = {one.key: outcome for one, outcome in zip(utterances, found, strict=True)}
    rates = {key: outcome for key, outcome in by_key.items() if isinstance(outcome, int)}
    if narrow := {key: hertz for key, hertz in rates.items() if hertz < rate}:
        warn(
            f"{some(narrow)}: audio at {min(narrow.values())} Hz lacks the upper band of the "
            f"{rate} Hz that is modelled, which causes errors; use a model of the lower rate"
        )
    return {key: outcome for key, outcome in by_key.items() if isinstance(outcome, str)}


def _rate_or_fault(utterance: Utterance) -> int | str | None:
    source = utterance.source
    try:
        if isinstance(source, FileAudio):
            return source.survey().rate
    except InputError as error:
        return str(error).encode(errors="backslashreplace").decode()
    return source.rate if isinstance(source, MemoryAudio) else None
