"""Run kernels and small experiments on the default device, and compare with the CPU."""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxnorm.corpus.synthesis import synthetic_corpus
from jaxnorm.errors import DataWarning, InputError, shortened
from jaxnorm.experiments.run import run_recipe
from jaxnorm.features.cepstra import compute_features
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.em import em_update
from jaxnorm.gmm.statistics import accumulate_moments
from jaxnorm.hmm.graph import dense_graph
from jaxnorm.hmm.inference import occupancies, viterbi
from jaxnorm.normalize.mixture import double_gaussianize
from jaxnorm.normalize.quantiles import gaussianize
from jaxnorm.numerics.bures import gaussian_map
from jaxnorm.recognizer.front.speech import Speech
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.storage import load_system
from jaxnorm.transforms.fmllr import accumulate_fmllr, estimate_fmllr
from jaxnorm.transforms.mllt import accumulate_mllt
from jaxnorm.trials.building import build_trial
from jaxnorm.trials.edits import word_errors
from jaxnorm.trials.recognition import recognize
from jaxnorm.trials.trial import Trial

_SPEAKERS, _FRAMES, _DIMS, _STATES, _COMPONENTS = 8, 2048, 40, 64, 8
# Products in bfloat16 or TF32, which accelerators use unless told, are off by 1e-3 or more.
_TOLERANCE = 2e-4
# A near tie may fall either way, and then training takes another course.
_RECIPE_TOLERANCE = 0.02
_PRIORS = np.array([0, 1000], np.float32)
_RECIPE = """
decoding = { held_out = 0, exact_arcs = 0 }

[[systems]]
name = "sat"
stages = [
    { do = "normalize", method = "mvn" },
    { do = "monophones", alignments = 4 },
    { do = "splice" },
    { do = "lda" },
    { do = "train", alignments = 0 },
    { do = "sat", iterations = 1 },
]
"""


class Comparison(NamedTuple):
    """The `error` is relative. The device's first call includes its compilation."""

    name: str
    error: float
    tolerance: float
    first_seconds: float
    seconds: float | None
    cpu_seconds: float

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance


class Case(NamedTuple):
    """A function for one speaker, and its arguments stacked by speaker."""

    function: Callable[..., jax.Array]
    arguments: tuple[np.ndarray, ...]


def cases() -> dict[str, Case]:
    random = np.random.default_rng(0)
    means = random.normal(size=(_STATES, _COMPONENTS, _DIMS)).astype(np.float32)
    gmm = Gmm._make((np.full(means.shape[:2], 1 / _COMPONENTS, "f"), means, np.ones_like(means)))
    states = random.integers(_STATES, size=(_SPEAKERS, _FRAMES), dtype=np.int32)
    own_means = means[states, random.integers(_COMPONENTS, size=states.shape)]
    x = random.normal(own_means).astype(np.float32)
    waves = random.normal(0, 1000, (_SPEAKERS, 160_000)).astype(np.float32)
    with np.errstate(divide="ignore"):
        ring = np.log((np.eye(_DIMS) + np.roll(np.eye(_DIMS), 1, axis=1)) / 2)
    graph, covariances = dense_graph(np.zeros(_DIMS), ring), x.mT @ x / _FRAMES
    # JAX cannot use one float64 constant both with and without 64-bit numbers.
    graph = jax.tree.map(lambda leaf: leaf.astype("f") if leaf.dtype.kind == "f" else leaf, graph)
    return {
        "MFCC": Case(partial(compute_features, rate=16000), (waves,)),
        "Gaussianization": Case(gaussianize, (x,)),
        "double Gaussian": Case(double_gaussianize, (x,)),
        "log-likelihoods": Case(gmm.log_likelihoods, (x,)),
        "EM": Case(lambda *own: em_update(gmm, accumulate_moments(gmm, *own)).means, (x, states)),
        "fMLLR": Case(
            lambda *own: estimate_fmllr(accumulate_fmllr(gmm, *own)).transform.matrix, (x, states)
        ),
        "MLLT statistics": Case(lambda *own: accumulate_mllt(gmm, *own).g, (x, states)),
        "forward-backward": Case(lambda scores: occupancies(graph, scores)[0], (x,)),
        "Viterbi": Case(lambda scores: viterbi(graph, scores)[1], (x,)),
        "maps of covariances": Case(gaussian_map, (covariances, covariances[::-1])),
    }


def compare_kernel(name: str, case: Case) -> Comparison:
    return _compare(name, jax.jit(jax.vmap(case.function)), case.arguments)


def _compare(
    name: str, run: Callable[..., jax.Array], arguments: Sequence[object], *, rates: bool = False
) -> Comparison:
    """Float32 on the default device against float64 on the CPU. Error `rates` are not scaled."""
    cpu = jax.devices("cpu")[0]
    first, seconds, found = _timed(run, jax.device_put(arguments))
    cpu_seconds = seconds
    if jax.default_backend() != "cpu":
        _, cpu_seconds, _ = _timed(run, jax.device_put(arguments, cpu))
    with jax.enable_x64(True):
        arrays = jax.tree.map(np.asarray, arguments)
        wide = jax.tree.map(lambda one: one.astype(float) if one.dtype.kind == "f" else one, arrays)
        expected = np.asarray(run(*jax.device_put(wide, cpu)))
    scale, tolerance = (1, _RECIPE_TOLERANCE) if rates else (np.abs(expected).max(), _TOLERANCE)
    error = float(np.abs(found - expected).max() / scale)
    return Comparison(name, error, tolerance, first, seconds, cpu_seconds)


def compare_recipe() -> Iterator[Comparison]:
    """Training, adaptation and the beam search on synthetic speech, here and in a CPU's process."""
    with tempfile.TemporaryDirectory() as folder:
        (recipe := Path(folder) / "recipe.toml").write_text(_RECIPE)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            ours = run_recipe(recipe)
        command = [sys.executable, "-m", "jaxnorm", "run", str(recipe), "--out", folder]
        on_cpu = os.environ | {"JAX_PLATFORMS": "cpu"}
        done = subprocess.run(command, env=on_cpu, capture_output=True, text=True)
        if done.returncode:
            raise InputError(f"the recipe failed on the CPU: {shortened(done.stderr.strip())}")
        theirs = json.loads((Path(folder) / "results.json").read_text())
        system = load_system(Path(folder) / "systems" / "sat.safetensors")
    wers = [own["rows"][0]["wer"] / 100 for own in (ours, theirs)]
    fits = [own["systems"][0]["log_likelihood"] for own in (ours, theirs)]
    errors = {"recipe: WER": wers[0] - wers[1], "recipe: likelihood": fits[0] / fits[1] - 1}
    for name, error in errors.items():
        yield Comparison(
            name, abs(error), _RECIPE_TOLERANCE, ours["seconds"], None, theirs["seconds"]
        )
    trial = build_trial(system, Workspace(Speech(synthetic_corpus().test)))
    ablation = jax.jit(jax.vmap(_error_rate, (None, 0)))
    yield _compare("ablation: WER", ablation, (trial, _PRIORS), rates=True)


def _error_rate(trial: Trial, prior: jax.Array) -> jax.Array:
    x = trial.front_end()
    stats = trial.sum_speakers(partial(accumulate_fmllr, trial.model.density), x, trial.first_pass)
    transforms = jax.vmap(partial(estimate_fmllr, prior=prior))(stats).transform
    heard = recognize(
        trial.model, trial.decoding, transforms.take(trial.speakers).apply(x), trial.mask
    )
    return word_errors(trial.words, heard.words).sum() / (trial.words >= 0).sum()


def _timed(
    run: Callable[..., jax.Array], arguments: Sequence[object]
) -> tuple[float, float, np.ndarray]:
    """The first call's seconds, the median of three more, and the result."""
    times = []
    for _ in range(4):
        started = time.perf_counter()
        result = run(*arguments).block_until_ready()
        times.append(time.perf_counter() - started)
    return times[0], statistics.median(times[1:]), np.asarray(result)
