"""Let silence have more Gaussians than a state has room for, by dividing it into kinds.

Each kind is a unit and a state of its own. Graphs hold only the first, which is scored as the best
of them, so a path's frames of silence are given their kinds afterwards.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np
import scipy
from jaxtyping import Int

from jaxnorm.parallel.processes import total
from jaxnorm.recognizer.fit import AnyFit, Tied
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.search.batches import Batch, each_batch
from jaxnorm.search.labels import Labels
from jaxnorm.search.vocabulary import SILENCE, SILENCE_KINDS, SILENCE_UNITS, Vocabulary

T = TypeVar("T", bound=Tied)
Units = Int[np.ndarray, " frames"]

_FRAMES_PER_KIND = 25_000
_ROWS = 32


def kinds_for(fit: Tied) -> int:
    silent = np.unique(fit.tying[fit.vocabulary.silence_units])
    frames = fit.counts[silent].sum() / len(SILENCE_UNITS)
    return int(np.clip(round(frames / _FRAMES_PER_KIND), 1, SILENCE_KINDS))


def tying_with(vocabulary: Vocabulary, kinds: int) -> Int[np.ndarray, " units"]:
    """The monophones' tying, with that many kinds of each silence state."""
    tying, further = vocabulary.monophones.copy(), vocabulary.silence_units[:, 1:kinds]
    tying[further] = tying.max() + 1 + np.arange(further.size).reshape(further.shape)
    return tying


def divided(fit: T, work: Workspace, kinds: int) -> T:
    """The alignment with that many kinds of silence. New ones are bands of the first feature."""
    vocabulary, units = fit.vocabulary, fit.units.copy()
    if len(np.unique(fit.tying[vocabulary.silence_units[0]])) == kinds:
        return fit
    first = np.concatenate([x[:, 0] for x in fit.features(work)]).astype(float)
    for own in vocabulary.silence_units:
        frames = np.isin(fit.units, own)
        count = max(total(frames.sum()), 1)
        offsets = first[frames] - total(first[frames].sum()) / count
        deviation = np.sqrt(total(np.square(offsets).sum()) / count) or 1
        shares = scipy.special.ndtr(offsets / deviation)
        units[frames] = own[np.minimum(kinds * shares, kinds - 1).astype(int)]
    return replace(fit, units=units)


def with_best_kinds(fit: AnyFit, work: Workspace, units: Units) -> Units:
    """A path's units, with each frame of silence in the kind that scored it."""
    best, vocabulary = _best_kinds(fit, work), fit.vocabulary
    if best is None:
        return units
    frames = np.flatnonzero((units >= 0) & (vocabulary.units.phone[units] == SILENCE))
    state, units = vocabulary.units.state[units[frames]], units.copy()
    units[frames] = vocabulary.silence_units[state, best[frames, state]]
    return units


def relabelled(fit: AnyFit, work: Workspace, *each: Labels) -> list[Labels]:
    """`with_best_kinds` for posteriors, which name states."""
    best, states = _best_kinds(fit, work), fit.tying[fit.vocabulary.silence_units]
    if best is None:
        return list(each)
    found = []
    for labels in each:
        entries, silence = np.nonzero(labels.state[:, None] == states[:, 0])
        state = labels.state.copy()
        state[entries] = states[silence, best[labels.frame[entries], silence]]
        found.append(labels._replace(state=state))
    return found


def _best_kinds(fit: AnyFit, work: Workspace) -> Int[np.ndarray, "frames silence"] | None:
    silences, utterances = fit.silences, len(work.speech.keys)
    if silences is None:
        return None
    states, log_shares = map(np.asarray, silences)

    def run(batch: Batch) -> list[np.ndarray]:
        columns = np.tile(states.ravel(), (batch.rows, 1))
        parts = []
        for window in batch.counted(batch.windows()):
            scores = np.asarray(batch.scorer(window, columns)).reshape(
                batch.rows, -1, *states.shape
            )
            parts.append((scores + log_shares).argmax(axis=3).astype(np.int8))
        best = np.concatenate(parts, axis=1)
        return [best[row, :length] for row, length in enumerate(batch.lengths[batch.members])]

    apart = replace(fit.likelihoods(work, range(utterances)), silences=None)
    # As if all states were kept, so that a long recording is not padded with rows.
    widths = [len(fit.counts)] * utterances
    return np.concatenate(each_batch(run, apart, widths, _ROWS, "sorting silence"))
