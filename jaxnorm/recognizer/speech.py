"""A set of utterances by speaker, and their features as a front end gives them."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnorm.corpus.loading import Utterance
from jaxnorm.drivers.extraction import extract_features
from jaxnorm.features.config import FeatureConfig
from jaxnorm.parallel.threads import threaded
from jaxnorm.recognizer.graphs import WordGraph, transcript_graph
from jaxnorm.recognizer.vocabulary import Vocabulary

Features = list[Float[np.ndarray, "frames dims"]]

_READ_TOGETHER = 256
_REMEMBERED = 5


class Speech:
    """Utterances, whose `words` are None wherever transcripts must not be seen.

    `settings` gives each speaker its own value of a setting, in place of the system's. A sweep
    enters one copy of a speaker for each of its points, so the `vmap` over speakers covers them.
    """

    def __init__(
        self,
        utterances: Sequence[Utterance],
        *,
        settings: Mapping[str, Mapping[str, float]] | None = None,
        seed: int = 0,
    ) -> None:
        self.utterances, self.settings, self.seed = tuple(utterances), settings or {}, seed
        self.keys = [one.key for one in self.utterances]
        index = {name: i for i, name in enumerate(dict.fromkeys(u.speaker for u in utterances))}
        self.names = list(index)
        self.speaker = np.array([index[one.speaker] for one in self.utterances], int)
        self.members = [np.flatnonzero(self.speaker == i) for i in range(len(index))]
        self._graphs: dict[Vocabulary, list[WordGraph]] = {}
        self._cepstra: dict[Hashable, Features] = {}
        self._recent: OrderedDict[Hashable, Any] = OrderedDict()

    def setting(self, name: str, default: float) -> Float[np.ndarray, " speakers"]:
        return np.array([self.settings.get(own, {}).get(name, default) for own in self.names])

    def usable(self, features: Features) -> list[Bool[np.ndarray, " frames"]]:
        """The frames that adaptation may learn from: each speaker's first, up to "frames"."""
        left, masks = self.setting("frames", np.inf).astype(float), []
        for speaker, x in zip(self.speaker, features, strict=True):
            masks.append(np.arange(len(x)) < left[speaker])
            left[speaker] -= len(x)
        return masks

    def frame_speakers(self, features: Features) -> Int[np.ndarray, " frames"]:
        return np.repeat(self.speaker, [len(x) for x in features])

    def graphs(self, vocabulary: Vocabulary) -> list[WordGraph]:
        """The graph of each transcript."""
        if vocabulary not in self._graphs:
            made = [transcript_graph(vocabulary, u.words or (), u.key) for u in self.utterances]
            self._graphs = {vocabulary: made}
        return self._graphs[vocabulary]

    def remember(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """`compute()`, kept while it is among the last few things asked for."""
        if key not in self._recent:
            self._recent[key] = compute()
        self._recent.move_to_end(key)
        while len(self._recent) > _REMEMBERED:
            self._recent.popitem(last=False)
        return self._recent[key]

    def waves(self, members: Sequence[int] | np.ndarray, rate: int) -> list[np.ndarray]:
        return list(threaded(lambda index: self.utterances[index].audio.read(rate), members))

    def cepstra(
        self, config: FeatureConfig, rate: int, warps: tuple[float, ...] | None
    ) -> Features:
        """The features before any step, under each speaker's warp."""
        if (config, rate, warps) in self._cepstra:
            return self._cepstra[config, rate, warps]
        own = np.ones(len(self.keys)) if warps is None else np.array(warps)[self.speaker]
        # Copies of a speaker share their audio, which is then read once.
        sounds = [(id(one.audio), warp) for one, warp in zip(self.utterances, own, strict=True)]
        distinct, found = list({sound: i for i, sound in enumerate(sounds)}.values()), {}
        for start in range(0, len(distinct), _READ_TOGETHER):
            part = distinct[start : start + _READ_TOGETHER]
            waves, keys = self.waves(part, rate), [self.keys[i] for i in part]
            made = extract_features(
                waves, keys, rate=rate, config=config, warps=own[part], seed=self.seed
            )
            found.update({sounds[i]: x for i, x in zip(part, made, strict=True)})
        self._cepstra = {key: x for key, x in self._cepstra.items() if key[2] is None}  # type: ignore[index]
        return self._cepstra.setdefault((config, rate, warps), [found[sound] for sound in sounds])
