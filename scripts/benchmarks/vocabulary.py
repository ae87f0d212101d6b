"""Recognizing a large vocabulary. `run-sat` comes first, and the other cases use its system."""

import os
import subprocess
import sys
import time
import warnings
from dataclasses import replace
from itertools import cycle
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.harness import Peer, Setup, Unavailable, Workload, case
from benchmarks.language import write_synthetic_arpa
from jaxnorm.cli.process import tune_process
from jaxnorm.corpus.loading import Corpus, load_corpus
from jaxnorm.corpus.utterances import Utterance
from jaxnorm.experiments.cache import Cache
from jaxnorm.experiments.conditions import Noises
from jaxnorm.experiments.lines import Bench, Trainer
from jaxnorm.experiments.recipe import parse_recipe, read_recipe
from jaxnorm.experiments.splits import Part
from jaxnorm.experiments.sweep import variants
from jaxnorm.io.language.arpa import read_ngrams
from jaxnorm.recognizer.fit import Fit
from jaxnorm.recognizer.front.speech import Speech
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.methods.ebw import Mmi
from jaxnorm.recognizer.recognition.adaptation import Evidence
from jaxnorm.recognizer.recognition.decoding import sentences
from jaxnorm.recognizer.recognition.transcription import transcribe_utterances
from jaxnorm.recognizer.statistics.criteria import with_competitors
from jaxnorm.recognizer.storage import load_system
from jaxnorm.recognizer.system import System
from jaxnorm.search.layout import check_limits
from jaxnorm.search.vocabulary import Units, Vocabulary

_WORDS_AN_HOUR = 9000


def _jaxnorm(*arguments: str | Path) -> None:
    subprocess.run([sys.executable, "-m", "jaxnorm", *arguments], check=True)


def _trained(setup: Setup, name: str) -> tuple[Corpus, Path]:
    corpus, run = setup.need_run()
    if not (system := run / "systems" / f"{name}.safetensors").exists():
        raise Unavailable("needs the case run-sat first")
    tune_process()
    warnings.simplefilter("ignore")
    return load_corpus(corpus), system


@case("run-sat")
def run_sat(setup: Setup) -> Workload:
    corpus, run = setup.need_run()
    if run.exists():
        raise Unavailable(f"{run} is there already, so the run would not be cold")
    return Workload(
        f"`jaxnorm run sat` on {corpus.name}, all four systems",
        lambda: _jaxnorm("run", "sat", "--data", corpus, "--out", run),
        grows=False,
        once=True,
    )


def _one_pass(system: System, utterances: list[Utterance], what: str) -> Workload:
    """With no adaptation, which changes the errors but hardly the work."""
    work = Workspace(Speech(utterances))
    fit, members = Fit.of(system, work), range(len(utterances))
    seconds = len(fit.units) * system.front.config.frame_shift_ms / 1000
    gaussians = np.count_nonzero(system.model.density.weights)
    return Workload(
        f"one core, from features to words: {seconds:,.0f} s of audio, {gaussians:,} Gaussians, "
        + what,
        lambda: sentences(fit, work, members, [system.weights]),
        grows=False,
    )


def _use_one_core() -> None:
    """Before JAX starts its threads."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


@case("decode")
def decode(setup: Setup) -> Workload:
    _use_one_core()
    corpus, path = _trained(setup, "sat")
    system, utterances = load_system(path), list(corpus.dev[: setup.sized(len(corpus.dev))])
    return _one_pass(system, utterances, f"{len(system.vocabulary.words):,} words")


@case("adapt-utterance")
def adapt_utterance(setup: Setup) -> Workload:
    """The front end after the cepstra, and every pass, all on the first pass's hypotheses."""
    _use_one_core()
    corpus, path = _trained(setup, "sat")
    system, utterances = load_system(path), (corpus.dev or corpus.train)[: setup.sized(300)]
    work = Workspace(Speech(utterances, scope="utterance"))
    units = Evidence(work, supervised=False).units(Fit.of(system.first_pass, work))
    cepstra = work.features(system.front.before(0))

    def adapt() -> None:
        # Steps that are new objects find nothing in the workspace.
        steps = tuple(replace(step) for step in system.front.steps)
        fresh = replace(system, front=replace(system.front, steps=steps))
        fit = replace(Fit.of(fresh, work), units=units)
        for own in system.passes:
            fit = own.run(fit, work)
        fit.features(work)

    seconds = sum(map(len, cepstra)) * system.front.frame_seconds
    what = f"one core, search aside: {len(utterances)} utterances, {seconds:,.0f} s, each alone"
    return Workload(what, adapt, grows=False)


def _with_invented_words(setup: Setup, words: int, ngrams: int) -> Workload:
    """The real model and audio, with random words added and a synthetic language model."""
    _use_one_core()
    corpus, path = _trained(setup, "lda+mllt")
    system, random = load_system(path), np.random.default_rng(0)
    real, lexicon = system.vocabulary, dict(system.vocabulary.lexicon)
    phones = [phone for prons in lexicon.values() for phone in prons[0]]
    for number in range(words - len(lexicon)):
        drawn = random.integers(len(phones), size=random.integers(3, 9))
        lexicon[f"invented{number}"] = (tuple(phones[index] for index in drawn),)
    arpa = setup.folder / "lm.arpa"
    write_synthetic_arpa(arpa, list(lexicon), bigrams=ngrams * 2 // 3, trigrams=ngrams // 3)
    vocabulary = replace(real, lexicon=lexicon, language_model=read_ngrams(arpa))
    check_limits(vocabulary)
    model = replace(system.model, tying=_tied_alike(vocabulary, real, system.model.tying))
    larger = replace(system, vocabulary=vocabulary, model=model, lexical=None)
    what = f"{words:,} words of {vocabulary.spellings.size.sum():,} states, {ngrams:,} n-grams"
    return _one_pass(larger, list(corpus.dev[:: max(words // 2000, 1)]), what)


def _tied_alike(vocabulary: Vocabulary, real: Vocabulary, tying: np.ndarray) -> np.ndarray:
    """Each unit's state is that of a real unit with the same neighbours, or with one, or none."""

    def contexts(units: Units) -> list[np.ndarray]:
        centre, phones = units.phone * real.states_per_phone + units.state, len(real.phones)
        nearer = np.where(units.state == 0, units.left, units.right)
        both = (centre * phones + units.left) * phones + units.right
        return [centre, centre * phones + nearer, both]

    found = np.zeros(len(vocabulary.units.phone), np.int32)
    for known, wanted in zip(contexts(real.units), contexts(vocabulary.units), strict=True):
        table = np.full(max(known.max(), wanted.max()) + 1, -1, np.int32)
        table[known] = tying
        found = np.where(table[wanted] >= 0, table[wanted], found)
    found[vocabulary.silence_units] = tying[real.silence_units]
    return found


@case("decode-20k")
def decode_20k(setup: Setup) -> Workload:
    return _with_invented_words(setup, 20_000, 300_000)


@case("decode-limit")
def decode_limit(setup: Setup) -> Workload:
    return _with_invented_words(setup, 120_000, 1_000_000)


@case("mmi-lattices")
def mmi_on_lattices(setup: Setup) -> Workload:
    corpus, _ = _trained(setup, "sat")
    recipe, cache = parse_recipe(read_recipe("sat"), "sat"), Cache(setup.need_run()[1] / "cache")
    trainer = Trainer(Bench(recipe, corpus, Noises(corpus), cache, print), Part(corpus.train))
    fit, work = trainer.fit(variants(recipe)[-1].start), trainer.workspace(())
    frames, gaussians = len(fit.units), np.count_nonzero(fit.density.weights)
    started = time.perf_counter()
    fit = with_competitors(fit, work)
    return Workload(
        f"one iteration on the SAT system: {frames:,} frames, {gaussians:,} Gaussians; the "
        f"lattices, which all iterations share, took {time.perf_counter() - started:.0f} s before",
        lambda: Mmi().run(fit, work).density,
        grows=False,
        once=True,
    )


@case("align-hour")
def align_hour(setup: Setup) -> Workload:
    """Training utterances end to end: those spoken fastest, repeated, for enough words."""
    corpus, system = _trained(setup, "sat")
    rate, seconds = corpus.sample_rate, setup.sized(3600)
    sizes = np.array([(len(u.words or ()), len(u.audio.read(rate)) / rate) for u in corpus.train])
    order = np.argsort(-sizes[:, 0] / sizes[:, 1])
    words, durations = np.cumsum(sizes[order], axis=0).T
    fast = max(np.count_nonzero(words / durations >= _WORDS_AN_HOUR / 3600), 1)

    audio, text, ctm = (setup.folder / name for name in ("hour.wav", "text", "hour.ctm"))
    parts: list[tuple[Utterance, float]] = []
    with soundfile.SoundFile(audio, "w", rate, 1, "PCM_16") as file:
        for index in cycle(order[:fast]):
            if file.frames >= seconds * rate:
                break
            parts.append((corpus.train[index], file.frames / rate))
            file.write(corpus.train[index].audio.read(rate).astype(np.int16))
    spoken = [word for one, _ in parts for word in one.words or ()]
    text.write_text(f"hour {' '.join(spoken)}\n")

    def ours() -> np.ndarray:
        _jaxnorm("align", system, audio, ctm, "--text", text)
        return np.array([float(line.split()[2]) for line in ctm.read_text().splitlines()])

    def apart() -> np.ndarray:
        distinct = {one.key: replace(one, speaker="hour") for one, _ in parts}
        found = transcribe_utterances(load_system(system), list(distinct.values()), forced=True)
        words = {one.key: one.words for one in found}
        return np.array([at + word.start for one, at in parts for word in words[one.key]])

    def share_off(ours: np.ndarray, theirs: np.ndarray) -> float:
        return float(np.mean(np.abs(ours - theirs) > 0.1))

    return Workload(
        f"`jaxnorm align` with the SAT system: {seconds:,} s and {len(spoken):,} words",
        ours,
        {"each distinct part alone": Peer(apart, 0.03, share_off)},
        grows=False,
        once=True,
    )
