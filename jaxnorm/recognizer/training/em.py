"""The steps that maximum-likelihood stages share: aligning, EM and mixture growth."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxnorm.corpus.loading import Corpus
from jaxnorm.errors import InputError, some, warn
from jaxnorm.features.config import FeatureConfig
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.em import em_update, split_components
from jaxnorm.gmm.statistics import Moments
from jaxnorm.numerics.validation import unchecked
from jaxnorm.parallel.batching import bucket
from jaxnorm.parallel.compiling import compiled
from jaxnorm.parallel.devices import to_every_device
from jaxnorm.parallel.processes import total
from jaxnorm.parallel.threads import threaded
from jaxnorm.progress import tracked
from jaxnorm.recognizer.fit import AnyFit, Draft, F, Fit
from jaxnorm.recognizer.front.chain import FrontEnd
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.recognition.adaptation import Evidence, adapt, finished
from jaxnorm.recognizer.recognition.decoding import force_align
from jaxnorm.recognizer.statistics.moments import Runs, sort_runs, speaker_moments, sum_runs
from jaxnorm.recognizer.statistics.silence import with_best_kinds
from jaxnorm.search.decoder import is_small
from jaxnorm.search.labels import Labels
from jaxnorm.search.layout import check_limits
from jaxnorm.search.lexical import count_spellings, estimate_weights
from jaxnorm.search.vocabulary import SILENCE, Vocabulary, build_vocabulary

VARIANCE_FLOOR = 0.01
_ABSORBING_STEPS = 4
_LEAST_COUNT = 3.0
_FRAMES_PER_GAUSSIAN = 20
# Busy states get more Gaussians, but far fewer than in proportion.
_ALLOCATION_POWER = 0.25
_MOST_COMPONENTS = 128
_BLOCK = 2**14


def first_draft(
    corpus: Corpus,
    config: FeatureConfig,
    work: Workspace,
    *,
    whole_words: bool,
    cross_word: bool | None,
) -> Draft:
    """The vocabulary and the bare cepstra, from which every line of stages starts.

    By default, words have context across them unless their graph is small enough to be exact.
    """
    front = FrontEnd(corpus.given or config, corpus.sample_rate)
    frames = float(total(sum(work.lengths(front))))
    words = float(total(sum(len(one.words or ()) for one in work.speech.utterances)))
    if not frames or not words:
        raise InputError(f"the training set has {frames:.0f} frames and {words:.0f} words")
    spoken = [word for one in corpus.train for word in one.words or ()]
    lexicon = None if whole_words else corpus.lexicon
    vocabulary = build_vocabulary(spoken, lexicon, corpus.language_model, frames / words)
    if cross_word and lexicon is None:
        raise InputError("cross_word = true needs phones; give a lexicon, and no whole_words")
    if cross_word is None:
        check_limits(vocabulary)  # before a grammar is built to measure it
        cross_word = lexicon is not None and not is_small(vocabulary)
    if cross_word:
        vocabulary = replace(vocabulary, cross_word=True)
    check_limits(vocabulary)
    return Draft(vocabulary=vocabulary, front=front)


def realign(fit: F, work: Workspace, chosen: Bool[np.ndarray, " utterances"] | None = None) -> F:
    """Align the transcripts, or only the `chosen` ones, and count what their paths take."""
    graphs = work.graphs(fit.vocabulary)
    members = range(len(graphs)) if chosen is None else np.flatnonzero(chosen).tolist()
    paths = force_align(fit, work, members, [graphs[index] for index in members])
    parts = [np.full(frames, -1, np.int32) for frames in work.lengths(fit.front)]
    failed = []
    for index, path in zip(members, paths, strict=True):
        parts[index] = path.units
        if not path.found:
            failed.append(work.speech.keys[index])
    if failed and chosen is None:
        warn(f"too short for their transcripts, so not trained on: {some(failed)}")
    units = with_best_kinds(fit, work, np.concatenate(parts))
    stay, counts = count_transitions(fit.vocabulary, fit.tying, units)
    if not counts.any():
        raise InputError("no utterance is long enough for its transcript; check text and segments")
    log_likelihood = total(np.sum([path.log_likelihood for path in paths])) / counts.sum()
    lexical = estimate_weights(fit.vocabulary, total(count_spellings(fit.vocabulary, paths)))
    model = replace(fit.model, stay=stay, counts=counts)
    fit = replace(fit, units=units, model=model, lexical=lexical)
    return fit.noting(log_likelihood=float(log_likelihood))


def count_transitions(
    vocabulary: Vocabulary, tying: Int[np.ndarray, " units"], units: Int[np.ndarray, " frames"]
) -> tuple[Float[np.ndarray, " states"], Float[np.ndarray, " states"]]:
    """Each state's self-loop probability and frame count in an alignment."""
    states, real = int(tying.max()) + 1, units >= 0
    # A graph holds only the first kind of each silence state, which stands for all.
    silent = real & (vocabulary.units.phone[units] == SILENCE)
    in_graph = np.where(silent, vocabulary.units.state[units], units)
    entered = real & (np.diff(in_graph, prepend=-1) != 0)
    counts, frames, visits = total(
        [
            np.bincount(tying[own], minlength=states)
            for own in (units[real], in_graph[real], in_graph[entered])
        ]
    )
    stay = np.clip(1 - (visits + 1) / (frames + 3), 0.1, 0.95)
    return stay.astype(np.float32), counts.astype(np.float32)


def flat_mixtures(x: Float[np.ndarray, "frames dims"], states: int, components: int) -> Gmm:
    """Every state as the one Gaussian of all the data, with room for more components."""
    frames, blocks = total(len(x)), np.split(x, range(_BLOCK, len(x), _BLOCK))
    mean = total(x.sum(0, float)) / frames
    squares = (np.square(block - mean.astype(x.dtype)).sum(0, float) for block in blocks)
    variance = total(sum(squares)) / frames
    shape = (states, components, x.shape[1])
    weights = np.tile(np.eye(1, components), (states, 1))
    fields = weights, np.full(shape, mean), np.full(shape, np.where(variance > 0, variance, 1))
    return Gmm._make(own.astype(np.float32) for own in fields)


def room_for(gaussians: float, states: int) -> int:
    """The padded number of components for that many Gaussians in all."""
    return min(bucket(int(np.ceil(1.1 * gaussians / states)), least=1, fine=True), _MOST_COMPONENTS)


def allocate(counts: Float[np.ndarray, " states"], gaussians: float) -> Int[np.ndarray, " states"]:
    """Each state's share of the Gaussians."""
    share = counts**_ALLOCATION_POWER
    wanted = np.minimum(np.round(gaussians * share / share.sum()), counts // _FRAMES_PER_GAUSSIAN)
    return np.maximum(wanted, 1).astype(np.int32)


def maximize(gmm: Gmm, moments: Moments, smoothing: ArrayLike) -> Gmm:
    return unchecked(em_update)(
        gmm, moments, variance_floor=VARIANCE_FLOOR, smoothing=smoothing, min_count=_LEAST_COUNT
    )


def reestimate(
    fit: Fit[Gmm], work: Workspace, steps: int, sizes: Sequence[float] = (0,)
) -> Fit[Gmm]:
    """For each of `sizes`, grow toward that many Gaussians and take `steps` EM steps."""
    return _em(fit, sort_runs(fit.frames(work), fit.labels), steps, sizes)


def absorb(fit: Fit[Gmm], work: Workspace, others: Workspace) -> Fit[Gmm]:
    """The mixtures after EM over more speakers, who are adapted to as the first ones were."""
    runs = sort_runs(fit.frames(work), fit.labels)
    if others.speech.names:
        adapted = adapt(finished(fit, None), others, supervised=True)
        units = Evidence(others, supervised=True).units(adapted)
        labels = Labels.of(with_best_kinds(adapted, others, units), fit.tying)
        runs += sort_runs(adapted.frames(others), labels)
    return _em(fit, runs, _ABSORBING_STEPS, (0,))


def _em(fit: Fit[Gmm], runs: Sequence[Runs], steps: int, sizes: Sequence[float]) -> Fit[Gmm]:
    """Only the sizes go to the device between steps, and nothing comes back."""
    gmm, smoothing = to_every_device((fit.density, np.float32(fit.model.smoothing)))
    for size in tracked(sizes, "estimating mixtures"):
        if size:
            gmm = compiled(split_components)(gmm, to_every_device(allocate(fit.counts, size)))
        for _ in range(steps):
            gmm = compiled(maximize)(gmm, sum_runs(gmm, runs), smoothing)
    fit = fit.with_density(gmm)
    return replace(fit, front=fit.front.aimed_at(fit.model))


def each_speakers_moments(
    fit: AnyFit, work: Workspace, labels: Labels, *, full: bool = False
) -> Iterator[Moments]:
    """Each speaker's moments, under and about that speaker's own density."""
    x, speech = fit.frames(work), work.speech
    own = labels.by(speech.frame_speakers(fit.features(work)), len(speech.names))
    moments = threaded(
        lambda speaker: speaker_moments(fit.speaker_density(speaker), x, own[speaker], full=full),
        range(len(own)),
    )
    return tracked(moments, "summing each speaker's frames", len(own))
