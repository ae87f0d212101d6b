"""Some speech, with what has been computed from it and may be needed again."""

from collections import OrderedDict
from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from msgspec import structs

from jaxnorm.drivers.extraction import extract_features
from jaxnorm.errors import InputError, quoted, some, warn
from jaxnorm.features.config import FeatureConfig
from jaxnorm.io.digital_silence import Mask, silent_frames
from jaxnorm.io.tables.given_features import GivenFeatures
from jaxnorm.progress import tracked
from jaxnorm.recognizer.front.chain import FrontEnd
from jaxnorm.recognizer.front.framewise import folded, in_groups, map_frames, mapped
from jaxnorm.recognizer.front.overrides import Overrides
from jaxnorm.recognizer.front.speech import Features, OnDemand, Speech
from jaxnorm.recognizer.front.stacked import Stacked
from jaxnorm.recognizer.front.user_steps import applied, step_key
from jaxnorm.search.graphs import WordGraph, transcript_graph
from jaxnorm.search.vocabulary import Vocabulary

_READ_TOGETHER = 256
_REMEMBERED = 3


class _Extraction(NamedTuple):
    """All that the features before any step depend on."""

    config: FeatureConfig | GivenFeatures
    rate: int
    warps: tuple[float, ...] | None


class Workspace:
    """Stages and passes get their features and graphs here, so that each is computed once.

    `overrides` lists each speaker's own settings, in the order in which they first speak.
    """

    def __init__(self, speech: Speech, overrides: Sequence[Mapping[str, float]] = ()) -> None:
        self.speech = speech
        self.overrides = Overrides(
            [overrides[speech.person[own[0]]] if overrides else {} for own in speech.members]
        )
        self._graphs: dict[Vocabulary, list[WordGraph]] = {}
        self._cepstra: dict[_Extraction, Stacked] = {}
        self._heard: dict[_Extraction, list[Mask]] = {}
        self._costly: OrderedDict[Hashable, Stacked] = OrderedDict()
        self._mapped: dict[Hashable, Stacked] = {}

    def features(self, front: FrontEnd) -> Features:
        """The front end's output for each utterance."""
        return self.stacked(front).parts

    def stacked(self, front: FrontEnd) -> Stacked:
        """Framewise steps are quick to do again, so only their latest output is kept."""
        count, frame_map = folded(front.steps)
        if frame_map.is_identity:
            return self._unmapped(front.before(count))
        key = _key(front)
        if key not in self._mapped:
            source = self.stacked(front.before(count))
            self._mapped = {}
            self._mapped = {key: mapped(frame_map, source, self.speech)}
            source.rest()
        return self._mapped[key]

    def by_speaker(self, front: FrontEnd) -> Sequence[np.ndarray]:
        """Each speaker's output. Unless it is at hand, it is made a few speakers at a time."""
        (count, frame_map), speech = folded(front.steps), self.speech
        if _key(front) in self._mapped or frame_map.is_identity:
            return speech.pooled(self.features(front))
        source = self.stacked(front.before(count))
        sizes = np.bincount(speech.speaker, source.lengths, len(speech.names)).astype(int)
        group_of = [group for group in in_groups(sizes) for _ in group]

        @lru_cache(maxsize=1)
        def made(group: range) -> Features:
            members = np.concatenate([speech.members[speaker] for speaker in group])
            x = map_frames(frame_map, source, members, speech.speaker)
            source.rest()
            return np.split(x, np.cumsum(sizes[group])[:-1])

        return OnDemand(lambda at: made(group_of[at])[at - group_of[at].start], len(sizes))

    def lengths(self, front: FrontEnd) -> list[int]:
        """The frames of each utterance, which no warp or step changes."""
        return self._extracted(_Extraction(front.config, front.rate, None)).lengths.tolist()

    def heard(self, front: FrontEnd) -> list[Mask]:
        """Which of each utterance's frames are kept. Digital silence is cut out before any step."""
        self._extracted(plain := _Extraction(front.config, front.rate, None))
        return self._heard[plain]

    def graphs(self, vocabulary: Vocabulary) -> list[WordGraph]:
        """The graph of each transcript."""
        if vocabulary not in self._graphs:
            utterances = tracked(self.speech.utterances, "building graphs")
            made = [transcript_graph(vocabulary, one.words or ()) for one in utterances]
            self._graphs = {vocabulary: made}
        return self._graphs[vocabulary]

    def _unmapped(self, front: FrontEnd) -> Stacked:
        """The cepstra, or the output of a step that is not framewise. The last few are kept."""
        if not front.steps:
            return self._extracted(_Extraction(front.config, front.rate, front.warps))
        key = _key(front)
        if key not in self._costly:
            before = self.stacked(front.before(-1))
            after = applied(front.steps[-1], before.parts, self.speech, self.overrides)
            before.rest()
            self._costly[key] = Stacked.of(after, seldom=True)
        self._costly.move_to_end(key)
        while len(self._costly) > _REMEMBERED:
            self._costly.popitem(last=False)
        return self._costly[key]

    def _extracted(self, extraction: _Extraction) -> Stacked:
        """Unwarped cepstra are kept for good, and warped ones until other warps are asked for."""
        if extraction not in self._cepstra:
            self._cepstra = {key: x for key, x in self._cepstra.items() if key.warps is None}
            config, rate, warps = extraction
            if isinstance(config, GivenFeatures):
                whole = _read(self.speech, config)
            else:
                whole = _extract(self.speech, config, rate, warps)
            plain = extraction._replace(warps=None)
            if plain not in self._heard:
                self._heard[plain] = self._find_heard(whole, plain)
            pairs = zip(whole, self._heard[plain], strict=True)
            heard = [x if kept.all() else x[kept] for x, kept in pairs]
            self._cepstra[extraction] = Stacked.of(heard, seldom=True)
        return self._cepstra[extraction]

    def _find_heard(self, whole: Features, extraction: _Extraction) -> list[Mask]:
        config, rate, _ = extraction
        if isinstance(config, GivenFeatures):
            repeats = config.repeats
            masks = [np.repeat(~silent_frames(x[::repeats]), repeats) for x in whole]
        else:
            if config.dither:  # which would hide it
                whole = _extract(self.speech, structs.replace(config, dither=0), rate, None)
            masks = [~silent_frames(x) for x in whole]
        pairs = zip(self.speech.keys, masks, strict=True)
        if silent := dict.fromkeys(key for key, kept in pairs if len(kept) and not kept.any()):
            warn(f"nothing but digital silence, so no words: {some(silent)}")
        return masks


def _key(front: FrontEnd) -> Hashable:
    return front.config, front.rate, front.warps, *map(step_key, front.steps)


def _read(speech: Speech, given: GivenFeatures) -> Features:
    # Copies of a speaker share their source, which is then read once.
    distinct = {one.features: one.key for one in speech.utterances}
    found = {}
    for source, key in tracked(distinct.items(), "reading features"):
        x = source.read()
        if len(x) and x.shape[1] != given.dims:
            raise InputError(
                f"{source.place}: {quoted(key)} has {x.shape[1]} dimensions, but the system was "
                f"trained on {given.dims}; give it the same kind of features"
            )
        x = x.reshape(len(x), given.dims)
        found[source] = np.repeat(x, given.repeats, axis=0) if given.repeats > 1 else x
    if empty := [key for source, key in distinct.items() if not len(found[source])]:
        warn(f"no frames, so kept empty: {some(empty)}")
    return [found[one.features] for one in speech.utterances]


def _extract(
    speech: Speech, config: FeatureConfig, rate: int, warps: tuple[float, ...] | None
) -> Features:
    own = np.ones(len(speech.keys)) if warps is None else np.array(warps)[speech.speaker]
    own = speech.warped(range(len(own)), own[:, None])[:, 0]
    # Copies of a speaker share their audio, which is then read once.
    sounds = [(id(one.source), warp) for one, warp in zip(speech.utterances, own, strict=True)]
    distinct = list({sound: index for index, sound in enumerate(sounds)}.values())
    found = {}
    for start in tracked(range(0, len(distinct), _READ_TOGETHER), "reading audio"):
        part = distinct[start : start + _READ_TOGETHER]
        waves, keys = speech.waves(part, rate), [speech.keys[index] for index in part]
        made = extract_features(
            waves, keys, rate=rate, config=config, warps=own[part], seed=speech.seed
        )
        found.update({sounds[index]: x for index, x in zip(part, made, strict=True)})
    return [found[sound] for sound in sounds]
