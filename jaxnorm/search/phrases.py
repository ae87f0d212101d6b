"""Cut transcribed utterances at their pauses.

A graph of competitors grows with its utterance, so summing over it takes time in the square of the
length. Nothing crosses a pause, neither a phone's context nor a unigram's history, so the phrases
between pauses can be summed one by one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
from jaxtyping import Int

from jaxnorm.search.likelihoods import Likelihoods
from jaxnorm.search.paths import Path
from jaxnorm.search.vocabulary import SILENCE_UNITS

# In frames. Each side of a cut keeps enough of the pause to pass through the states of silence.
_LEAST_PAUSE = 2 * len(SILENCE_UNITS)


@dataclass(frozen=True, eq=False)
class Phrases:
    """Each one's utterance, and where it starts and stops in that one's frames and transcript."""

    utterance: Int[np.ndarray, " phrases"]
    frames: Int[np.ndarray, "phrases 2"]
    words: Int[np.ndarray, "phrases 2"]

    def likelihoods(self, whole: Likelihoods) -> Likelihoods:
        """Given those of all the utterances, the same with each phrase as an utterance."""
        frames = [range(*own) for own in self.frames.tolist()]
        # The cut shards are kept, as they in turn keep the graphs that were uploaded for them.
        cut = partial(whole.shards.cut, self.utterance, frames)
        shards = whole.shards.remembered("phrases", self, cut)
        return replace(whole, shards=shards, members=np.arange(len(frames)))

    def texts(self, transcripts: Sequence[Sequence[str]]) -> list[Sequence[str]]:
        places = zip(self.utterance.tolist(), self.words.tolist(), strict=True)
        return [transcripts[utterance][start:stop] for utterance, (start, stop) in places]


def cut_at_pauses(paths: Sequence[Path], word_counts: Sequence[int], short: int) -> Phrases:
    """The phrases cover their utterances. Neighbours are joined if they fit in `short` frames."""
    each = [_cuts(path, words, short) for path, words in zip(paths, word_counts, strict=True)]
    utterance = np.repeat(np.arange(len(each)), [len(cuts) - 1 for cuts in each])
    bounds = np.array([pair for cuts in each for pair in pairwise(cuts)])
    return Phrases(utterance, frames=bounds[..., 0], words=bounds[..., 1])


def _cuts(path: Path, words: int, short: int) -> list[tuple[int, int]]:
    """The frame and the word at which each phrase starts, and then those of the end."""
    gaps = enumerate(zip(path.ends[:-1].tolist(), path.starts[1:].tolist(), strict=True), 1)
    pauses = [
        ((start + stop) // 2, at) for at, (start, stop) in gaps if stop - start >= _LEAST_PAUSE
    ]
    cuts, end = [(0, 0)], (len(path.units), words)
    for pause, (next_frame, _) in pairwise([*pauses, end]):
        if next_frame - cuts[-1][0] > short:
            cuts.append(pause)
    return [*cuts, end]
