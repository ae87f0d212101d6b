"""Align a long recording with planted faults, and compare with its utterances aligned alone.

    python scripts/imperfect_transcripts.py SYSTEM DATA --minutes 60

The recording is the utterances of the data directory, end to end. It gets an introduction by the
last speaker, synthetic music, paragraphs that are not read or not transcribed, and an early end.
"""

import argparse
import resource
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

import jaxnorm
from jaxnorm.corpus.utterances import Utterance, load_utterances

_EVERY, _PARAGRAPH = 40, 6  # utterances from one fault to the next, and in one
_NEAR = 0.1  # seconds


class Part(NamedTuple):
    """A fault has no `key`, and lacks its samples or its words."""

    key: str | None
    samples: np.ndarray
    words: tuple[str, ...]


def music(seconds: float, rate: int) -> np.ndarray:
    """Chords that decay, four a second."""
    random, beat = np.random.default_rng(0), np.arange(rate // 4) / rate
    notes = 110 * 2 ** (random.integers(36, size=(int(4 * seconds), 3, 1)) / 12)
    chords = sum(np.sin(2 * np.pi * k * notes * beat) / k for k in range(1, 6)).sum(axis=1)
    return (1000 * chords * np.exp(-6 * beat)).ravel().astype(np.float32)


def parts_of(utterances: Sequence[Utterance], rate: int, seconds: float) -> Iterator[Part]:
    def fault(some: Sequence[Utterance], *, spoken: bool) -> Part:
        if spoken:
            return Part(None, np.concatenate([one.audio.read(rate) for one in some]), ())
        return Part(None, np.zeros(0, np.float32), sum((one.words or () for one in some), ()))

    yield fault(utterances[-_PARAGRAPH:], spoken=True)
    heard, at = 0.0, 0
    while heard < seconds and at < len(utterances) - 3 * _PARAGRAPH:
        if at and at % _EVERY == 0:
            kind, paragraph = at // _EVERY % 3, utterances[at : at + _PARAGRAPH]
            yield fault(paragraph, spoken=kind == 2) if kind else Part(None, music(30, rate), ())
            at += _PARAGRAPH
        samples = utterances[at].audio.read(rate)
        yield Part(utterances[at].key, samples, utterances[at].words or ())
        heard, at = heard + len(samples) / rate, at + 1
    yield fault(utterances[at : at + _PARAGRAPH], spoken=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("system")
    parser.add_argument("data")
    parser.add_argument("--minutes", type=float, default=60, help="of speech with a transcript")
    args = parser.parse_args()
    warnings.simplefilter("ignore", jaxnorm.DataWarning)
    system = jaxnorm.load(args.system)
    rate, lexicon = system.front.rate, system.vocabulary.lexicon
    known = [one for one in load_utterances(args.data) if lexicon.keys() >= set(one.words or ())]
    parts = list(parts_of(known, rate, 60 * args.minutes))
    starts = np.cumsum([0] + [len(part.samples) / rate for part in parts])

    audio = {"whole": np.concatenate([part.samples for part in parts])}
    text = {"whole": [word for part in parts for word in part.words]}
    began, used = time.monotonic(), time.process_time()
    (whole,) = jaxnorm.align(system, audio, text=text, rate=rate)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(
        f"{starts[-1] / 60:.1f} minutes, {len(text['whole'])} words: {time.monotonic() - began:.0f}"
        f" s, {time.process_time() - used:.0f} s of CPU, peak {peak:.0f} MB"
    )

    sound = {part.key: part for part in parts if part.key}
    alone = jaxnorm.align(
        system,
        {key: part.samples for key, part in sound.items()},
        text={key: part.words for key, part in sound.items()},
        speakers={one.key: one.speaker for one in known},
        rate=rate,
    )
    offsets = {part.key: start for part, start in zip(parts, starts, strict=False)}
    true = [(w.label, offsets[one.key] + w.start) for one in alone for w in one.words]
    labels, times = (np.array(side) for side in zip(*(w[:2] for w in whole.words), strict=True))
    errors = np.array([np.abs(times[labels == word] - at).min(initial=np.inf) for word, at in true])
    print(
        f"of {len(true)} spoken words, {np.sum(errors <= _NEAR)} start within {_NEAR} s, and "
        f"{np.sum(errors > 1)} are lost or over 1 s off; {len(times)} words were placed"
    )

    faults = [starts[at : at + 2] for at, part in enumerate(parts) if not part.key]
    reported = np.array([misfit[:2] for misfit in whole.misfits]).reshape(-1, 2)
    gaps = np.abs(reported[None] - np.array(faults)[:, None]).max(axis=2)
    print(
        f"of {len(faults)} faults, {np.sum(gaps.min(axis=1, initial=np.inf) < 2)} are reported "
        f"with both times within 2 s; {np.sum(gaps.min(axis=0) >= 2)} other reports"
    )
    print(*whole.misfits, sep="\n")


if __name__ == "__main__":
    main()
