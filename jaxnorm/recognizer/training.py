"""The steps that maximum-likelihood stages share: aligning, EM and mixture growth."""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxnorm.errors import InputError, some, warn
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.em import em_update, split_components
from jaxnorm.gmm.statistics import Moments
from jaxnorm.parallel.batching import bucket
from jaxnorm.parallel.processes import total
from jaxnorm.recognizer.labels import Labels, Runs, sort_runs, sum_runs
from jaxnorm.recognizer.model import Density, Model
from jaxnorm.recognizer.recognition import adapt, evidence, finished
from jaxnorm.recognizer.search import align
from jaxnorm.recognizer.speech import Speech
from jaxnorm.recognizer.system import Fit
from jaxnorm.recognizer.vocabulary import SILENCE_UNITS

VARIANCE_FLOOR = 0.01
_ABSORBING_STEPS = 4
_LEAST_COUNT = 3.0
_FRAMES_PER_GAUSSIAN = 20
# Busy states get more Gaussians, but far fewer than in proportion.
_ALLOCATION_POWER = 0.25
_MOST_COMPONENTS = 128


def equal_alignment(fit: Fit, speech: Speech) -> Int[np.ndarray, " frames"]:
    """The flat start: first pronunciations between two silences, spread evenly over the frames."""
    spellings, parts = fit.system.vocabulary.spellings, []
    for utterance, x in zip(speech.utterances, fit.features(speech), strict=True):
        spoken = [unit for word in utterance.words or () for unit in spellings[word][0]]
        units = np.array([*SILENCE_UNITS, *spoken, *SILENCE_UNITS], np.int32)
        parts.append(units[np.arange(len(x)) * len(units) // max(len(x), 1)])
    return np.concatenate(parts)


def realign(fit: Fit, speech: Speech, chosen: Bool[np.ndarray, " utterances"] | None = None) -> Fit:
    """Align the transcripts, or only the `chosen` ones, and count the transitions."""
    features, graphs = fit.features(speech), speech.graphs(fit.system.vocabulary)
    members = np.arange(len(graphs)) if chosen is None else np.flatnonzero(chosen)
    paths, scores = align(
        fit.model,
        [features[i] for i in members],
        [graphs[i] for i in members],
        fit.speaker_models(speech.speaker[members]),
    )
    parts = [np.full(len(x), -1, np.int32) for x in features]
    failed = []
    for index, path in zip(members, paths, strict=True):
        if len(path) and path[0] >= 0:
            parts[index] = np.asarray(graphs[index].graph.label)[path]
        else:
            failed.append(speech.keys[index])
    if failed and chosen is None:
        warn(f"too short for their transcripts, so not trained on: {some(failed)}")
    units = np.concatenate(parts)
    model = counted(fit.model.tying, units, fit.model.smoothing, fit.density)
    if not model.counts.any():
        raise InputError("no utterance is long enough for its transcript; check text and segments")
    score = float(total(scores.sum()) / model.counts.sum())
    fit = replace(fit, units=units).with_system(
        model=replace(model, similarity=fit.model.similarity)
    )
    return fit.noting(log_likelihood=score)


def counted(
    tying: Int[np.ndarray, " units"],
    units: Int[np.ndarray, " frames"],
    smoothing: float,
    density: Density | None = None,
) -> Model:
    """A model with the frame counts and self-loop probabilities of an alignment."""
    states = int(tying.max()) + 1
    entered = (np.diff(units, prepend=-1) != 0) & (units >= 0)
    counts, visits = total(
        [np.bincount(tying[units[kept]], minlength=states) for kept in (units >= 0, entered)]
    )
    stay = np.clip(1 - (visits + 1) / (counts + 3), 0.1, 0.95)
    return Model(density, tying, stay.astype(np.float32), counts.astype(np.float32), smoothing)


def flat_mixtures(x: Float[np.ndarray, "frames dims"], states: int, components: int) -> Gmm:
    """Every state as the one Gaussian of all the data, with room for more components."""
    frames = total(len(x))
    mean = total(x.sum(0, float)) / frames
    variance = total(np.square(x - mean.astype(x.dtype)).sum(0, float)) / frames
    shape = (states, components, x.shape[1])
    return Gmm(
        jnp.asarray(np.tile(np.eye(1, components), (states, 1)), jnp.float32),
        jnp.asarray(np.full(shape, mean), jnp.float32),
        jnp.asarray(np.full(shape, np.where(variance > 0, variance, 1)), jnp.float32),
    )


def room_for(gaussians: float, states: int) -> int:
    """The padded number of components for that many Gaussians in all."""
    return min(bucket(int(np.ceil(1.1 * gaussians / states)), least=1, fine=True), _MOST_COMPONENTS)


def allocate(counts: Float[np.ndarray, " states"], gaussians: float) -> Int[np.ndarray, " states"]:
    """Each state's share of the Gaussians."""
    share = counts**_ALLOCATION_POWER
    wanted = np.minimum(np.round(gaussians * share / share.sum()), counts // _FRAMES_PER_GAUSSIAN)
    return np.maximum(wanted, 1).astype(np.int32)


def maximize(gmm: Gmm, moments: Moments, smoothing: float) -> Gmm:
    return em_update(
        gmm, moments, variance_floor=VARIANCE_FLOOR, smoothing=smoothing, min_count=_LEAST_COUNT
    )


def reestimate(fit: Fit, speech: Speech, steps: int, sizes: Sequence[float] = (0,)) -> Fit:
    """For each of `sizes`, grow toward that many Gaussians and take `steps` EM steps."""
    return _em(fit, list(sort_runs(fit.frames(speech), fit.labels)), steps, sizes)


def absorb(fit: Fit, speech: Speech, others: Speech) -> Fit:
    """The mixtures after EM over more speakers, who are adapted to as the first ones were."""
    runs = list(sort_runs(fit.frames(speech), fit.labels))
    if others.names:
        adapted = adapt(finished(fit, None), others, supervised=True)
        labels = Labels.of(evidence(adapted, others, supervised=True), fit.model.tying)
        runs += sort_runs(adapted.frames(others), labels)
    return _em(fit, runs, _ABSORBING_STEPS, (0,))


def _em(fit: Fit, runs: Sequence[Runs], steps: int, sizes: Sequence[float]) -> Fit:
    gmm, model = fit.gmm, fit.model
    for size in sizes:
        if size:
            gmm = split_components(gmm, allocate(model.counts, size))
        for _ in range(steps):
            gmm = maximize(gmm, sum_runs(gmm, runs), model.smoothing)
    return fit.with_density(gmm).retargeted()
