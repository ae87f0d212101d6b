"""Mixtures, fMLLR, MLLT and Gaussian similarity analysis, on seeded synthetic features."""

import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import linalg

from benchmarks.harness import (
    KALDI_JOBS,
    Peer,
    Setup,
    Unavailable,
    Workload,
    case,
    largest_difference,
    run_jobs,
)
from jaxnorm.drivers.estimation import Speaker, estimate_speakers, total_mllt
from jaxnorm.drivers.gsa_tree import build_gsa_tree
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.fit import fit_gmm
from jaxnorm.gmm.full import FullGaussians
from jaxnorm.gmm.statistics import Moments
from jaxnorm.io.formats.kaldi import encode_matrix
from jaxnorm.io.tables.reading import open_matrices
from jaxnorm.transforms.gsa import GsaTree, adapt_covariances
from jaxnorm.transforms.tree import Members, RegressionTree, Split, grow_tree, principal_side

# The size of AN4's training set, and of a triphone model for it.
_SPEAKERS, _FRAMES, _STATES, _COMPONENTS, _DIMS = 74, 3415, 1125, 8, 40
_FIT_FRAMES, _FIT_COMPONENTS = 100_000, 64
# The size of Wu and Wang's model.
_GSA_STATES, _GSA_DIMS, _GSA_THRESHOLD, _GSA_MIN_STATES, _GSA_ITERATIONS = 856, 45, 300.0, 8, 10


def aligned_speakers(setup: Setup) -> tuple[Gmm, list[Speaker]]:
    """Frames from a random model, each speaker's under an affine distortion of its own."""
    random, shape = np.random.default_rng(0), (_STATES, _COMPONENTS, _DIMS)
    means = random.normal(size=(_STATES, 1, _DIMS)) + random.normal(0, 0.5, shape)
    leaves = (np.full(shape[:2], 1 / _COMPONENTS), means, random.uniform(0.5, 1.5, shape))
    gmm: Any = Gmm(*(leaf.astype(np.float32) for leaf in leaves))
    speakers: list[Speaker] = []
    for _ in range(max(setup.sized(_SPEAKERS), KALDI_JOBS)):
        states = np.repeat(random.integers(_STATES, size=_FRAMES // 5), 5)
        chosen = states, random.integers(_COMPONENTS, size=_FRAMES)
        x = random.normal(gmm.means[chosen], np.sqrt(gmm.variances[chosen]))
        x = x @ (np.eye(_DIMS) + random.normal(0, 0.03, (_DIMS, _DIMS))) + random.normal(0, 0.2)
        speakers.append((x.astype(np.float32), states, None))
    return gmm, speakers


def kaldi_model_text(gmm: Gmm) -> str:
    """A model with a one-state phone for each pdf, so that pdf p has transition id 2 p + 1."""

    def array(values: Any) -> str:
        return "[ " + "\n".join(" ".join(map(str, row)) for row in np.atleast_2d(values)) + " ]"

    pdfs = range(len(gmm.weights))
    lines = [
        "<TransitionModel> <Topology> <TopologyEntry> <ForPhones>",
        *(str(pdf + 1) for pdf in pdfs),
        "</ForPhones> <State> 0 <PdfClass> 0 <Transition> 0 0.5 <Transition> 1 0.5 </State>",
        f"<State> 1 </State> </TopologyEntry> </Topology> <Triples> {len(pdfs)}",
        *(f"{pdf + 1} 0 {pdf}" for pdf in pdfs),
        f"</Triples> <LogProbs> {array(np.full(2 * len(pdfs) + 1, -np.log(2)))} </LogProbs>",
        f"</TransitionModel> <DIMENSION> {_DIMS} <NUMPDFS> {len(pdfs)}",
        *(
            f"<DiagGMM> <WEIGHTS> {array(weights)} <MEANS_INVVARS> {array(means / variances)} "
            f"<INV_VARS> {array(1 / variances)} </DiagGMM>"
            for weights, means, variances in zip(*gmm, strict=True)
        ),
    ]
    return "\n".join(lines) + "\n"


def kaldi_inputs(folder: Path, gmm: Gmm, speakers: list[Speaker]) -> list[list[str]]:
    """Each job's model, features and posteriors, all in binary, as arguments."""
    model, commands, arguments = folder / "final.mdl", [], []
    (folder / "text.mdl").write_text(kaldi_model_text(gmm))
    for job, own in enumerate(np.array_split(range(len(speakers)), KALDI_JOBS)):
        features, alignments, posteriors = (folder / f"{n}.{job}" for n in ("feats", "ali", "post"))
        features.write_bytes(b"".join(b"s%d " % i + encode_matrix(speakers[i][0]) for i in own))
        rows = (f"s{i} {' '.join(map(str, 2 * speakers[i][1] + 1))}\n" for i in own)
        alignments.write_text("".join(rows))
        commands.append(["ali-to-post", f"ark:{alignments}", f"ark:{posteriors}"])
        arguments.append([str(model), f"ark:{features}", f"ark:{posteriors}"])
    run_jobs([[["gmm-copy", str(folder / "text.mdl"), str(model)], *commands]])
    return arguments


def kaldi_jobs(
    setup: Setup, gmm: Gmm, speakers: list[Speaker], command: list[str], output: str
) -> Any:
    """A function that runs `command` in every job. Its inputs are written now, untimed."""
    inputs = cache(lambda: kaldi_inputs(setup.folder, gmm, speakers))
    if setup.scale == 1:
        with suppress(Unavailable):  # the peer meets it again, and reports it
            inputs()
    return lambda: run_jobs(
        [[[*command, *own, f"{output}.{job}"]] for job, own in enumerate(inputs())]
    )


@case("fmllr")
def fmllr(setup: Setup) -> Workload:
    """Posteriors, statistics and 40 sweeps. Ours works in memory; Kaldi reads cached files."""
    gmm, speakers = aligned_speakers(setup)
    output = setup.folder / "trans"

    def difference(ours: Any, _: None) -> float:
        theirs = []
        for job in range(KALDI_JOBS):
            with open_matrices(f"{output}.{job}") as archive:
                theirs += [np.array(archive.matrix(key)) for key in archive.keys]
        return largest_difference(ours.transform.to_matrix(), np.stack(theirs))

    kaldi = kaldi_jobs(setup, gmm, speakers, ["gmm-est-fmllr"], f"ark:{output}")
    return Workload(
        f"{len(speakers)} speakers x {_FRAMES} frames x {_DIMS}, {gmm.weights.size} Gaussians",
        ours=lambda: estimate_speakers(gmm, speakers),
        peers={f"Kaldi, {KALDI_JOBS} jobs": Peer(kaldi, 1e-3, difference)},
    )


@case("mllt")
def mllt(setup: Setup) -> Workload:
    """The statistics alone. Ours are exact; by default Kaldi prunes posteriors at random."""
    gmm, speakers = aligned_speakers(setup)
    output = setup.folder / "mllt"

    def difference(ours: Any, _: None) -> float:
        """Over the lower triangles of the G_i, relative to the largest entry."""
        texts = (Path(f"{output}.{job}").read_text() for job in range(KALDI_JOBS))
        theirs = sum(
            np.array(" ".join(re.findall(r"\[([^\]]*)\]", t)).split(), float) for t in texts
        )
        g = np.asarray(ours.g)[:, *np.tril_indices(_DIMS)].ravel()
        return largest_difference(g, theirs) / g.max()

    def peer(prune: float, tolerance: float) -> Peer:
        command = ["gmm-acc-mllt", "--binary=false", f"--rand-prune={prune}"]
        return Peer(kaldi_jobs(setup, gmm, speakers, command, str(output)), tolerance, difference)

    return Workload(
        f"{len(speakers) * _FRAMES} frames x {_DIMS}, {gmm.weights.size} Gaussians",
        ours=lambda: total_mllt(gmm, speakers),
        peers={
            f"Kaldi exact, {KALDI_JOBS} jobs": peer(0, 1e-4),
            # The pruning of Kaldi's LDA+MLLT recipe.
            f"Kaldi pruned, {KALDI_JOBS} jobs": peer(4, 0.1),
        },
    )


@case("fit-gmm")
def fit_mixture(setup: Setup) -> Workload:
    """From no start to convergence, with each side's defaults, on clusters that overlap.

    As in speech, there are more clusters than Gaussians, and the dimensions are correlated.
    """
    random, frames = np.random.default_rng(0), setup.sized(_FIT_FRAMES)
    centres = random.normal(size=(4 * _FIT_COMPONENTS, 8)) @ random.normal(size=(8, _DIMS)) / 2
    x = random.normal(centres[random.integers(len(centres), size=frames)]).astype(np.float32)

    def scikit_learn() -> Gmm:
        from sklearn.mixture import GaussianMixture

        peer = GaussianMixture(_FIT_COMPONENTS, covariance_type="diag", random_state=0).fit(x)
        return Gmm(peer.weights_[None], peer.means_[None], peer.covariances_[None])

    def shortfall(ours: Gmm, theirs: Gmm) -> float:
        """How much less likely a frame is under ours, in nats, if at all."""
        return max(0.0, float(np.mean(theirs.log_likelihoods(x) - ours.log_likelihoods(x))))

    return Workload(
        f"{frames} frames x {_DIMS}, {_FIT_COMPONENTS} Gaussians",
        ours=lambda: fit_gmm(x, _FIT_COMPONENTS),
        # Both find local optima, which differ by this much from one seed to the next.
        peers={"scikit-learn": Peer(scikit_learn, 0.05, shortfall)},
    )


def state_covariances(setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    """Covariances in forty families, and their training counts."""
    random, states = np.random.default_rng(0), setup.sized(_GSA_STATES)
    families = random.normal(size=(40, _GSA_DIMS, _GSA_DIMS))
    factors = families[random.integers(40, size=states)]
    factors = factors + random.normal(0, 0.5, factors.shape)
    covariances = factors @ factors.mT / _GSA_DIMS + 0.1 * np.eye(_GSA_DIMS)
    return covariances.astype(np.float32), random.integers(100, 1000, states)


def scipy_root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = linalg.eigh(matrix)
    return vectors * np.sqrt(values) @ vectors.T


def scipy_tree(stack: np.ndarray, counts: np.ndarray) -> tuple[RegressionTree, np.ndarray]:
    """The same tree and maps from the paper's formulas, a state at a time in float64."""

    def centre(members: Any) -> np.ndarray:
        return np.average(stack[members], axis=0, weights=counts[members])

    def distances(node: np.ndarray, members: Members) -> np.ndarray:
        half = scipy_root(node)
        overlaps = [np.sqrt(linalg.eigvalsh(half @ r @ half)).sum() for r in stack[members]]
        return np.trace(node) - 2 * np.array(overlaps)

    def split(members: Members) -> Split:
        if len(members) < _GSA_MIN_STATES:
            return None
        factors = np.linalg.cholesky(stack[members]).reshape(len(members), -1)
        side = principal_side(factors, counts[members])
        for _ in range(_GSA_ITERATIONS):
            near, far = (distances(centre(members[half]), members) for half in (side, ~side))
            previous, side = side, near < far
            if np.array_equal(side, previous):
                break
        return 0.0, side

    tree, maps = grow_tree(len(stack), split, len(stack)), []
    for under in tree.contains[:, tree.classes]:
        half = scipy_root(centre(under))
        inverse = linalg.inv(half)
        maps += [inverse @ scipy_root(half @ r @ half) @ inverse for r in stack[under]]
    return tree, np.array(maps)


@case("gsa-tree")
def gsa_tree(setup: Setup) -> Workload:
    covariances, counts = state_covariances(setup)

    def difference(ours: GsaTree, theirs: tuple[RegressionTree, np.ndarray]) -> float:
        """Between the maps of the nodes that both found, if those are nearly all."""

        def by_node(tree: RegressionTree, maps: Any) -> dict[bytes, np.ndarray]:
            under = np.asarray(tree.contains)[:, tree.classes]
            parts = np.split(np.asarray(maps), np.cumsum(under.sum(axis=1))[:-1])
            return {row.tobytes(): part for row, part in zip(under, parts, strict=True)}

        a, b = by_node(ours.tree, ours.maps), by_node(*theirs)
        if len(a.keys() & b.keys()) < 0.9 * len(a):  # a near tie may fall either way
            return np.inf
        return max(largest_difference(a[node], b[node]) for node in a.keys() & b.keys())

    options: Any = {"min_states": _GSA_MIN_STATES, "iterations": _GSA_ITERATIONS}
    baseline = Peer(lambda: scipy_tree(covariances.astype(float), counts), 1e-3, difference)
    return Workload(
        f"{len(counts)} states x {_GSA_DIMS}, with the map from each node to its states",
        ours=lambda: build_gsa_tree(covariances, counts, **options),
        peers={"NumPy/SciPy": baseline},
    )


@case("gsa-speaker")
def gsa_speaker(setup: Setup) -> Workload:
    """The online step, from one speaker's moments. The baseline has the same stored maps."""
    covariances, counts = state_covariances(setup)
    random, tree = np.random.default_rng(1), build_gsa_tree(covariances, counts)
    residuals = np.linalg.cholesky(covariances) @ random.normal(size=(len(counts), _GSA_DIMS, 35))
    scatter = (residuals @ residuals.mT).astype(np.float32)
    means, frames = np.zeros_like(scatter[:, 0]), np.full(len(counts), 35, np.float32)
    model, moments = jax.device_put(
        (
            FullGaussians(means, covariances),
            Moments(frames[:, None], means[:, None], scatter[:, None], 0.0),
        )
    )
    (classes, contains), _, maps, slots = jax.device_get(tree)

    def baseline() -> np.ndarray:
        under = contains[:, classes]
        totals = under @ frames
        nodes = np.argmax(under & (totals >= _GSA_THRESHOLD)[:, None], axis=0)
        found = {n: scatter[under[n]].sum(axis=0) / totals[n] for n in np.unique(nodes)}
        own = maps[slots[nodes, np.arange(len(nodes))]]
        return own @ np.array([found[node] for node in nodes]) @ own.mT

    return Workload(
        f"{len(counts)} states x {_GSA_DIMS}, {frames.sum():.0f} frames",
        ours=lambda: adapt_covariances(model, moments, tree, threshold=_GSA_THRESHOLD)[0][1],
        peers={"NumPy": Peer(baseline, 1e-3)},
    )
