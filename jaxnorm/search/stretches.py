"""Divide a recording into stretches that fit parts of its transcript, and those that do not."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxnorm.io.tables.groups import grouped
from jaxnorm.search.anchors import Run, common_runs

# All times are in frames, of which speech has about a hundred a second.
_PIECE = 1500  # what is aligned at once, where there is a choice
_MARGIN = 20  # of the pause that is left to a word beside a misfit
# Between anchors, the speech may be this much longer or shorter than the words lead one to expect,
# and then some frames more.
_PACE, _SLACK = 2.0, 80
_UNVERIFIED = 8  # so many words with no anchor are reported, even if they would fit
_LONE = 7  # an anchor of fewer words, with a misfit on either side, may be chance


class Heard(NamedTuple):
    """The words that a recognizer found in a recording. Each ends before its `ends` frame."""

    words: Int[np.ndarray, " words"]
    starts: Int[np.ndarray, " words"]
    ends: Int[np.ndarray, " words"]


class Stretch(NamedTuple):
    """Some frames, and the places in the transcript of the words that belong to them."""

    frames: range
    words: range


class Division(NamedTuple):
    """Words that are in both lists were not recognized, but are aligned as their length fits."""

    pieces: list[Stretch]
    misfits: list[Stretch]


class _Gap(NamedTuple):
    """What lies between two anchors. `speech` counts the frames of the words `heard`."""

    said: range
    heard: range
    speech: int
    expected: float

    @property
    def fits(self) -> bool:
        return max(self.speech, self.expected) <= _PACE * min(self.speech, self.expected) + _SLACK

    @property
    def is_doubtful(self) -> bool:
        return not self.fits or len(self.said) >= _UNVERIFIED


def divide(
    words: Int[np.ndarray, " words"],
    durations: Sequence[float],
    heard: Heard,
    frames: int,
) -> Division:
    """`durations` are the frames that each of the transcript's `words` is expected to take."""
    runs = common_runs(words.tolist(), heard.words.tolist())
    expected, speech = (np.cumsum([0, *one]) for one in (durations, heard.ends - heard.starts))
    taken = sum(speech[run.heard + run.size] - speech[run.heard] for run in runs)
    usual = sum(expected[run.said + run.size] - expected[run.said] for run in runs)
    pace = taken / usual if runs else 1.0

    def gaps_between(runs: Sequence[Run]) -> list[_Gap]:
        gaps = []
        for a, b in pairwise([Run(0, 0, 0), *runs, Run(len(words), len(heard.words), 0)]):
            said, found = range(a.said + a.size, b.said), range(a.heard + a.size, b.heard)
            needed = pace * (expected[said.stop] - expected[said.start])
            gaps.append(_Gap(said, found, speech[found.stop] - speech[found.start], needed))
        return gaps

    while lone := _by_chance(runs, gaps := gaps_between(runs)):
        runs = [run for run in runs if run not in lone]
    return _divided(runs, gaps, heard, Stretch(range(frames), range(len(words))))


def _by_chance(runs: Sequence[Run], gaps: Sequence[_Gap]) -> set[Run]:
    sides = zip(runs, pairwise(gaps), strict=True)
    return {run for run, (a, b) in sides if a.is_doubtful and b.is_doubtful and run.size < _LONE}


def _divided(runs: Sequence[Run], gaps: Sequence[_Gap], heard: Heard, whole: Stretch) -> Division:
    pieces, misfits = list[Stretch](), list[Stretch]()
    # The pause before each heard word, and the one after the last.
    pauses = list(
        map(range, [0, *heard.ends.tolist()], [*heard.starts.tolist(), len(whole.frames)])
    )
    start, cuts = (0, 0), list[_Cut]()
    for gap, run in zip(gaps, [*runs, None], strict=True):
        first, last = pauses[gap.heard.start], pauses[gap.heard.stop]
        if not gap.fits:
            middle = (first.start + last.stop) // 2
            stop, resume = min(first.start + _MARGIN, middle), max(last.stop - _MARGIN, middle)
            pieces += _cut_up(start, cuts, (stop, gap.said.start))
            start, cuts = (resume, gap.said.stop), []
        if gap.is_doubtful:
            misfits.append(Stretch(range(first.start, last.stop), gap.said))
        if run:
            cuts += [_Cut(pauses[run.heard + at], run.said + at) for at in range(1, run.size)]
    pieces += _cut_up(start, cuts, (len(whole.frames), len(whole.words)))
    return Division([piece for piece in pieces if piece.words], misfits)


class _Cut(NamedTuple):
    """A place between two words of an anchor."""

    pause: range
    word: int


def _cut_up(
    start: tuple[int, int], cuts: Sequence[_Cut], stop: tuple[int, int]
) -> Iterator[Stretch]:
    """From one frame and word to another, cut at the longest pause in every other half piece."""
    by_half = grouped(cuts, lambda cut: 2 * (cut.pause.start - start[0]) // _PIECE)
    chosen = [max(own, key=lambda cut: len(cut.pause)) for half, own in by_half.items() if half % 2]
    middles = [((cut.pause.start + cut.pause.stop) // 2, cut.word) for cut in chosen]
    for (frame, word), (end, next_word) in pairwise([start, *middles, stop]):
        yield Stretch(range(frame, end), range(word, next_word))
