"""EM, forward-backward, one MMI iteration, and a sweep."""

import json
import shutil
import subprocess
import sys
import tempfile
import warnings
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.harness import Peer, Setup, Workload, case
from jaxnorm import run_recipe
from jaxnorm.cli.process import tune_process
from jaxnorm.corpus.loading import load_corpus
from jaxnorm.experiments.cache import Cache
from jaxnorm.experiments.conditions import Noises
from jaxnorm.experiments.lines import Bench, Trainer
from jaxnorm.experiments.recipe import parse_recipe
from jaxnorm.experiments.splits import Part
from jaxnorm.experiments.sweep import variants
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.em import em_update
from jaxnorm.hmm.graph import ArcList, Graph, dense_graph
from jaxnorm.hmm.inference import occupancies
from jaxnorm.parallel.batching import map_padded
from jaxnorm.parallel.shards import Shards
from jaxnorm.recognizer.front.frames import StoredFrames
from jaxnorm.recognizer.methods.ebw import Mmi
from jaxnorm.recognizer.statistics.labels import Observed
from jaxnorm.recognizer.statistics.moments import total_moments
from jaxnorm.search.labels import FrameLabels


@case("em")
def em(setup: Setup) -> Workload:
    frames, components, dims = setup.sized(50_000), 2048, 39
    random = np.random.default_rng(0)
    x = random.standard_normal((frames, dims), np.float32)
    means = 0.3 * random.standard_normal((1, components, dims), np.float32)
    gmm = Gmm(np.full((1, components), 1 / components, np.float32), means, np.ones_like(means))
    utterances = np.array_split(x, 100)

    def ours() -> Any:
        shards = Shards(list(map(len, utterances)), np.zeros(len(utterances), int), dims)
        real = (index.speaker[:, None] >= 0 for index in shards.index)
        labels = [FrameLabels(0 * rows, 1.0 * rows) for rows in real]
        data = Observed(StoredFrames(shards, utterances), labels)
        return em_update(gmm, total_moments(gmm, data))[1:]

    def peer() -> Any:
        from sklearn.mixture import GaussianMixture

        # `fit` would add a second E step, so its two halves are called directly.
        model = GaussianMixture(components, covariance_type="diag", reg_covar=0)
        model.weights_, model.means_, model.precisions_cholesky_ = (leaf[0] for leaf in gmm)
        model._m_step(x, model._e_step(x)[1])
        return model.means_[None], model.covariances_[None]

    description = f"{frames:,} frames, {components:,} Gaussians, {dims} dimensions"
    return Workload(description, ours, {"scikit-learn": Peer(peer, 1e-3)})


def _occupancies(graph: Graph, scores: jax.Array, mask: jax.Array, _: None) -> jax.Array:
    return occupancies(graph, scores, mask)[0]


def _forward_backward(
    setup: Setup, name: str, graph: Graph, initial: np.ndarray, transitions: np.ndarray
) -> Workload:
    random, states = np.random.default_rng(0), len(initial)
    lengths = random.integers(100, 500, setup.sized(320))
    scores = [random.standard_normal((length, states), np.float32) for length in lengths]

    def ours() -> list[np.ndarray]:
        padded = map_padded(_occupancies, scores, shared=graph)
        return [gamma[:length] for gamma, length in zip(padded, lengths, strict=True)]

    def peer(implementation: str, utterances: int) -> list[np.ndarray]:
        from hmmlearn.base import BaseHMM

        class Given(BaseHMM):
            def _compute_log_likelihood(self, x: np.ndarray) -> np.ndarray:
                return x.astype(float)

        model = Given(states, implementation=implementation)
        model.startprob_, model.transmat_ = initial, transitions
        some = lengths[:utterances]
        gamma = model.predict_proba(np.concatenate(scores[:utterances]), some)
        return np.split(gamma, np.cumsum(some)[:-1])

    def difference(ours: list[np.ndarray], theirs: list[np.ndarray]) -> float:
        return max(np.abs(a - b).max() for a, b in zip(ours, theirs, strict=False))

    few = max(len(lengths) // 20, 1)
    peers = {
        "hmmlearn, scaling": Peer(partial(peer, "scaling", len(lengths)), 1e-4, difference),
        "hmmlearn, log": Peer(
            partial(peer, "log", few), 1e-4, difference, lengths[:few].sum() / lengths.sum()
        ),
    }
    return Workload(f"{lengths.sum():,} frames, {name} of {states} states", ours, peers)


@case("forward-backward")
def word_loop(setup: Setup) -> Workload:
    words, length = 11, 16
    states = np.arange(words * length).reshape(words, length)
    initial = np.isin(states.ravel(), states[:, 0]) / words
    transitions = (np.eye(states.size) + np.eye(states.size, k=1)) / 2
    transitions[states[:, -1]] = (np.eye(states.size)[states[:, -1]] + initial) / 2
    source, target = np.nonzero(transitions * (1 - np.eye(states.size)))
    # Every exit has probability 1/2, which is paid on arrival, as the recognizer's graphs do.
    half = np.full(states.size, np.log(0.5))
    with np.errstate(divide="ignore"):
        weight, first = np.log(2 * transitions[source, target]), np.log(initial)
    arcs = ArcList(states.ravel(), half, first, 0 * half, source, target, weight)
    graph = arcs.graph(fan=words)._replace(stay=half)
    return _forward_backward(setup, "a word loop", graph, initial, transitions)


@case("forward-backward-dense")
def ergodic(setup: Setup) -> Workload:
    initial, *transitions = np.random.default_rng(1).dirichlet(np.ones(32), 33)
    graph = dense_graph(np.log(initial), np.log(transitions))
    return _forward_backward(
        setup, "a fully connected model", graph, initial, np.array(transitions)
    )


@case("mmi")
def mmi(setup: Setup) -> Workload:
    tune_process()
    warnings.simplefilter("ignore")
    stages = [
        {"do": "normalize", "method": "mvn"},
        {"do": "deltas"},
        {"do": "monophones"},
        {"do": "triphones", "smoothing": 100, "frames_per_gaussian": 250},
        {"do": "lattices"},
    ]
    recipe = parse_recipe({"systems": [{"name": "ml", "stages": stages}]}, "mmi")
    corpus = load_corpus(setup.need("an4"))
    part = Part(corpus.train[: setup.sized(len(corpus.train))])
    trainer = Trainer(Bench(recipe, corpus, Noises(corpus), Cache(None), lambda _: None), part)
    fit, work = trainer.fit(variants(recipe)[0].start), trainer.workspace(())
    gaussians, frames = np.count_nonzero(fit.density.weights), fit.model.counts.sum()
    description = f"one iteration over AN4: {frames:,.0f} frames, {gaussians:,} Gaussians"
    # A copy of the fit, or the posteriors of the last call would be used again.
    return Workload(description, lambda: Mmi().run(replace(fit), work).density, grows=False)


_SWEEP = {"seconds": [1, 2, 3, 5, 8, 12, 20, 30], "prior": [0, 30, 100, 300]}
_POINTS = [{"seconds": [s], "prior": [p]} for s, p in product(*_SWEEP.values())]
_RECIPE = """
decoding = {{ lm_weights = [15], word_penalties = [0] }}
sweep = {{ seconds = {seconds}, prior = {prior} }}
[[systems]]
name = "fmllr"
stages = [{{ do = "normalize", method = "cmn" }}, {{ do = "deltas" }}, {{ do = "monophones" }}]
adapt = [{{ do = "fmllr" }}]
"""


def _sweep(setup: Setup, *, as_command: bool, separate: int) -> Workload:
    """Both sides start from the trained model, so that only the sweep itself is compared."""

    def write(folder: Path, sweep: dict[str, list[int]]) -> Path:
        (folder / "sweep.toml").write_text(_RECIPE.format(**sweep))
        return folder / "sweep.toml"

    def errors(*sweeps: dict[str, list[int]]) -> list[int]:
        folder, rows = Path(tempfile.mkdtemp(dir=setup.folder)), []
        cache = shutil.copytree(setup.folder / "trained", folder / "cache")
        for recipe in map(partial(write, folder), sweeps):
            if as_command:
                command = [sys.executable, "-m", "jaxnorm", "run", recipe, "--out", folder]
                subprocess.run([*command, "--data", data], check=True, capture_output=True)
                rows += json.loads((folder / "results.json").read_text())["rows"]
            else:
                rows += run_recipe(recipe, data=data, cache=cache)["rows"]
        return [row["errors"] for row in rows]

    warnings.simplefilter("ignore")
    data, first = setup.need("an4"), write(setup.folder, {"seconds": [4], "prior": [1]})
    run_recipe(first, data=data, cache=setup.folder / "trained")
    chosen = slice(len(_POINTS) // separate // 2, None, len(_POINTS) // separate)
    peer = Peer(
        partial(errors, *_POINTS[chosen]),
        0,
        lambda ours, theirs: np.abs(np.subtract(ours[chosen], theirs)).max(),
        separate / len(_POINTS),
    )
    name = "32 commands" if as_command else "a warm Python loop"
    description = "32 points of seconds and prior for fMLLR, on AN4's test speakers"
    return Workload(description, partial(errors, _SWEEP), {name: peer}, grows=False)


@case("sweep")
def sweep(setup: Setup) -> Workload:
    return _sweep(setup, as_command=False, separate=4)


@case("sweep-command")
def sweep_command(setup: Setup) -> Workload:
    return _sweep(setup, as_command=True, separate=2)
