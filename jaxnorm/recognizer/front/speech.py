"""A set of utterances, grouped by speaker."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Literal, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxnorm.corpus.utterances import Utterance
from jaxnorm.io.files.limits import LEAST_WARP, MOST_WARP
from jaxnorm.parallel.threads import threaded

T = TypeVar("T")
# What an utterance is adapted to: all of its speaker's speech, that up to its end, or only itself.
Scope = Literal["speaker", "past", "utterance"]
Features = list[Float[np.ndarray, "frames dims"]]
# Each utterance's unit at each frame, or -1 where it has none.
Alignment = list[Int[np.ndarray, " frames"]]
# One speaker's frames, their states and their weights.
SpeakerFrames = tuple[np.ndarray, np.ndarray, np.ndarray]


class OnDemand(Sequence[T]):
    """A list whose items are made as they are read, so that they are never all in memory."""

    def __init__(self, make: Callable[[int], T], count: int) -> None:
        self._make, self._places = make, range(count)

    def __len__(self) -> int:
        return len(self._places)

    def __iter__(self) -> Iterator[T]:
        return map(self._make, self._places)

    def __getitem__(self, index: Any) -> Any:
        chosen: int | range = self._places[index]
        return list(map(self._make, chosen)) if isinstance(chosen, range) else self._make(chosen)


class Speech:
    """Some speakers' utterances, whose `words` are None wherever transcripts must not be seen.

    `names` lists the speakers, `speaker` gives each utterance's place there, and `members` each
    speaker's utterances. `seed` is that of the dither.

    Unless the `scope` is "speaker", each utterance is a speaker of its own there, as it gets its
    own normalizer and transforms. `person` numbers those who spoke, whatever the scope.
    """

    def __init__(
        self, utterances: Sequence[Utterance], *, seed: int = 0, scope: Scope = "speaker"
    ) -> None:
        self.utterances, self.seed, self.scope = tuple(utterances), seed, scope
        self.keys = [one.key for one in self.utterances]
        self.names = list(dict.fromkeys(one.speaker for one in self.utterances))
        places = {name: place for place, name in enumerate(self.names)}
        self.person = self.speaker = np.array([places[u.speaker] for u in self.utterances], int)
        if scope != "speaker":
            self.names = [f"{one.key} of {one.speaker}" for one in self.utterances]
            self.speaker = np.arange(len(self.keys))
        order = np.argsort(self.speaker, kind="stable")
        self.members = np.split(order, np.cumsum(np.bincount(self.speaker)))[:-1]

    def waves(self, members: Iterable[int], rate: int) -> list[np.ndarray]:
        return list(threaded(lambda index: self.utterances[index].audio.read(rate), members))

    def warped(
        self, members: Iterable[int], warps: Float[np.ndarray, "#members warps"]
    ) -> Float[np.ndarray, "members warps"]:
        """The system's `warps`, on top of those that the utterances came with."""
        given = np.array([self.utterances[index].warp for index in members])
        return np.clip(given[:, None] * warps, LEAST_WARP, MOST_WARP)

    def pooled(self, arrays: Sequence[np.ndarray]) -> Sequence[np.ndarray]:
        """One array for each utterance, joined into one for each speaker when it is asked for."""

        def joined(speaker: int) -> np.ndarray:
            return np.concatenate([arrays[index] for index in self.members[speaker].tolist()])

        return OnDemand(joined, len(self.members))
