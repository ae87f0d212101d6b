"""VTLN for a set of speakers: every candidate warp goes through the front end side by side."""

from dataclasses import replace

import numpy as np
from jaxtyping import Array

from jaxnorm.drivers.extraction import extract_warped
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.parallel.batching import map_padded
from jaxnorm.recognizer.front_end import frame_weights
from jaxnorm.recognizer.speech import Speech
from jaxnorm.recognizer.system import Fit
from jaxnorm.transforms.vtln import search_warp

_SPEAKERS = 8


def with_best_warps(fit: Fit, speech: Speech) -> Fit:
    """The fit under each speaker's most likely warp, judged on the speech of its alignment."""
    front, alignment = fit.system.front, fit.alignment(speech)
    assert front.warping
    candidates, tying, best = front.warping.candidates, front.warping.tying, []
    for start in range(0, len(speech.names), _SPEAKERS):
        group = speech.members[start : start + _SPEAKERS]
        members = np.concatenate(group)
        own = [speech.utterances[index] for index in members]
        waves, keys = speech.waves(members, front.rate), [one.key for one in own]
        warped = extract_warped(waves, keys, front.rate, front.config, candidates, seed=speech.seed)
        names = {f"{u.speaker} at warp {warp}": u.speaker for u in own for warp in candidates}
        copies = Speech(
            [replace(u, speaker=f"{u.speaker} at warp {warp}") for u in own for warp in candidates],
            settings={copy: speech.settings.get(name, {}) for copy, name in names.items()},
        )
        features = [x for one in warped for x in one]
        for step in front.warping.steps:
            features = step.apply(features, copies)
        pooled = [np.concatenate([features[i] for i in copy]) for copy in copies.members]
        items = []
        for place, utterances in enumerate(group):
            units = np.concatenate([alignment[index] for index in utterances])
            weights = frame_weights(units, 0.0)
            versions = pooled[place * len(candidates) : (place + 1) * len(candidates)]
            x = np.stack([one[weights > 0] for one in versions], axis=1)
            items.append((x, tying[units[weights > 0]]))
        shared = front.warping.gmm, np.array(candidates, np.float32)
        best += [
            candidates[choice] for choice in map_padded(_choose, items, shared=shared, least=4096)
        ]
    return fit.with_system(front=replace(front, warps=tuple(best)))


def _choose(shared: tuple[Gmm, Array], item: tuple[Array, Array], mask: Array, _: None) -> Array:
    (gmm, candidates), (x, states) = shared, item
    return search_warp(gmm, x.swapaxes(0, 1), candidates, states, mask).choice
