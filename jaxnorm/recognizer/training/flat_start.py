"""The first alignment, made with no model.

Silence that starts on the edges of tightly cut words learns every sound. It then fits a new
speaker better than the words do, and swallows them. So it starts there on quiet frames only.
"""

from typing import Literal

import numpy as np
from jaxtyping import Bool, Int

from jaxnorm.features.config import FeatureConfig
from jaxnorm.parallel.processes import total
from jaxnorm.recognizer.fit import Draft
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.search.vocabulary import SILENCE_UNITS, Vocabulary

# Whether every utterance begins and ends in silence, or only as far as it is quiet there.
Ends = Literal["auto", "silent", "tight"]
Units = Int[np.ndarray, " _"]

_SILENCE = np.array(SILENCE_UNITS, np.int32)
# A frame is quiet in this lowest share of the range between these percentiles of its speaker.
_QUIET, _RANGE = 0.15, (5, 95)
# Utterances are tightly cut if less of what an even spread calls silence is quiet.
_LEAST_QUIET = 0.6


def flat_alignment(draft: Draft, work: Workspace, ends: Ends) -> Int[np.ndarray, " frames"]:
    """First pronunciations, spread evenly over the frames, between two silences."""
    spoken = [_spelled(draft.vocabulary, one.words or ()) for one in work.speech.utterances]
    pairs = zip(spoken, work.lengths(draft.front), strict=True)
    even = np.concatenate([_spread(np.r_[_SILENCE, units, _SILENCE], n) for units, n in pairs])
    # Nothing tells how loud a frame of given features is.
    if ends == "silent" or (ends == "auto" and not isinstance(draft.front.config, FeatureConfig)):
        return even
    quiet = _quiet_frames(draft, work)
    of_silence = np.concatenate(quiet)[np.isin(even, _SILENCE)]
    if ends == "auto" and total(of_silence.sum()) >= _LEAST_QUIET * total(len(of_silence)):
        return even
    return np.concatenate([_between_quiet_ends(*pair) for pair in zip(spoken, quiet, strict=True)])


def _spelled(vocabulary: Vocabulary, words: tuple[str, ...]) -> Units:
    spellings = vocabulary.spellings
    firsts = np.searchsorted(spellings.word, vocabulary.indices(words))
    return np.concatenate([_SILENCE[:0], *map(spellings.units_of, firsts.tolist())])


def _spread(units: Units, frames: int) -> Units:
    return units[np.arange(frames) * len(units) // max(frames, 1)]


def _quiet_frames(draft: Draft, work: Workspace) -> list[Bool[np.ndarray, " frames"]]:
    """By the first feature before any step, which is C0 or the energy, or a filterbank's mean."""
    config, features = draft.front.config, work.features(draft.front.before(0))
    filterbank = isinstance(config, FeatureConfig) and config.kind == "fbank"
    levels = [x.mean(axis=1) if filterbank else x[:, 0] for x in features]
    limits = []
    for speaker_levels in work.speech.pooled(levels):
        low, high = np.percentile(speaker_levels, _RANGE) if len(speaker_levels) else (0, 0)
        limits.append(low + _QUIET * (high - low))
    return [
        level <= limits[speaker] for level, speaker in zip(levels, work.speech.speaker, strict=True)
    ]


def _between_quiet_ends(spoken: Units, quiet: Bool[np.ndarray, " frames"]) -> Units:
    if not len(spoken):
        return _spread(_SILENCE, len(quiet))
    loud = np.flatnonzero(~quiet)
    runs = (loud[0], len(quiet) - 1 - loud[-1]) if len(loud) else (0, 0)
    before, after = (run if run >= len(_SILENCE) else 0 for run in runs)
    words = _spread(spoken, len(quiet) - before - after)
    return np.concatenate([_spread(_SILENCE, before), words, _spread(_SILENCE, after)])
