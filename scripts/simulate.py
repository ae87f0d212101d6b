"""Run four papers' methods on simulated frames that meet the papers' own assumptions.

python scripts/simulate.py [dllt] [gaussianization] [gsa] [lda]

If a method does not win here, its code is at fault. If it wins here and not on speech, the
assumption is. Each figure is the percentage of new frames that are given the wrong state.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

import jaxnorm
from jaxnorm import Affine, FullGaussians, Gmm, RegressionTree

Frames = Float[np.ndarray, "frames dims"]
States = Int[np.ndarray, " frames"]
Covariances = Float[np.ndarray, "states dims dims"]
Errors = dict[str, float]


def mixing(random: np.random.Generator, dims: int, strength: float, *stack: int) -> np.ndarray:
    """Matrices at about that distance from the identity."""
    return np.eye(dims) + strength * random.normal(size=(*stack, dims, dims)) / np.sqrt(dims)


def draw(
    random: np.random.Generator, means: np.ndarray, covariances: Covariances, frames: int
) -> tuple[Frames, States]:
    states = random.integers(len(means), size=frames)
    x = random.normal(size=(frames, means.shape[1]))
    for state, root in enumerate(np.linalg.cholesky(covariances)):
        x[states == state] = means[state] + x[states == state] @ root.T
    return x.astype(np.float32), states


def wrong(log_likelihoods: jax.Array, states: States) -> float:
    return float(100 * np.mean(np.argmax(log_likelihoods, axis=1) != states))


def diagonal_model(x: Frames, states: States) -> Gmm:
    each = [x[states == state] for state in range(states.max() + 1)]
    means, variances = (np.stack([f(one, axis=0) for one in each]) for f in (np.mean, np.var))
    return Gmm(np.ones((len(each), 1), np.float32), means[:, None], variances[:, None])


class Speakers(NamedTuple):
    """Simulated speakers, of whom the first half train a model and the others test it."""

    x: Float[np.ndarray, "speakers frames dims"]
    states: Int[np.ndarray, "speakers frames"]

    @property
    def training(self) -> int:
        return len(self.x) // 2

    def model(self) -> Gmm:
        return diagonal_model(*(np.concatenate(part[: self.training]) for part in self))

    def wrong(self) -> float:
        x, states = (np.concatenate(part[self.training :]) for part in self)
        return wrong(self.model().log_likelihoods(x), states)

    def mapped(self, function: Callable[[jax.Array], jax.Array]) -> "Speakers":
        return self._replace(x=np.asarray(jax.vmap(function)(self.x)))

    def after_sat(self) -> "Speakers":
        """Two rounds of supervised fMLLR for every speaker, each toward the newest model."""
        speakers = self
        for _ in range(2):
            speakers = speakers._replace(x=np.asarray(fmllr(speakers.model(), *speakers)))
        return speakers


@jax.jit
@partial(jax.vmap, in_axes=(None, 0, 0))
def fmllr(gmm: Gmm, x: jax.Array, states: jax.Array) -> jax.Array:
    return jaxnorm.estimate_fmllr(jaxnorm.accumulate_fmllr(gmm, x, states)).transform.apply(x)


def canonical(random: np.random.Generator, means: np.ndarray, frames: int) -> Speakers:
    """Speakers who do not differ yet, with a unit covariance in every state."""
    unit = np.broadcast_to(np.eye(means.shape[1]), (*means.shape, means.shape[1]))
    x, states = zip(*(draw(random, means, unit, frames) for _ in range(24)), strict=True)
    return Speakers(np.stack(x), np.stack(states))


def dllt(random: np.random.Generator, frames: int = 40_000) -> Errors:
    """The states of a class share much of their correlations, which diagonal Gaussians lack.

    Each state also has correlations of its own. No transform of a class can remove those, so the
    model stays wrong and discriminative training has something to win.
    """
    dims, classes = 13, np.arange(32) % 4
    roots = mixing(random, dims, 0.7, 4)[classes] @ mixing(random, dims, 0.4, len(classes))
    truth = 0.5 * random.normal(size=(len(classes), dims)), roots @ roots.swapaxes(1, 2)
    (x, states), (test, test_states) = draw(random, *truth, frames), draw(random, *truth, frames)
    tree, spoken = RegressionTree.flat(classes), jax.nn.one_hot(states, len(classes))

    @jax.jit
    def moments(gmm: Gmm, transforms: Affine) -> tuple[jaxnorm.Moments, jaxnorm.Moments]:
        """The numerator and denominator, each state's from the frames as its class sees them."""
        competing = jax.nn.softmax(jaxnorm.class_log_likelihoods(gmm, transforms, classes, x))
        return tuple(
            sum(
                jaxnorm.accumulate_moments(gmm, seen, gamma * (classes == r)[None], full=True)
                for r, seen in enumerate(transforms.apply(x))
            )
            for gamma in (spoken, competing)
        )

    def trained(kind: str, iterations: int, start: tuple[Gmm, Affine]) -> tuple[Gmm, Affine]:
        gmm, transforms = start
        for _ in range(iterations):
            numerator, denominator = moments(gmm, transforms)
            if kind == "mllt":
                step = jaxnorm.estimate_class_mllt(gmm, numerator, tree).transform
                gmm, transforms = jaxnorm.adapt_means(gmm, step, classes), transforms.then(step)
                gmm = jaxnorm.em_update(gmm, moments(gmm, transforms)[0])
                continue
            if kind != "mmi":
                full = kind == "full"
                step = jaxnorm.estimate_dllt(
                    gmm, numerator, denominator, tree, full_covariance=full
                ).transform
                transforms = transforms.then(step)
            gmm = jaxnorm.ebw_update(gmm, *moments(gmm, transforms))
        return gmm, transforms

    ml = diagonal_model(x, states), Affine.identity(dims, stack=(4,))
    mllt = trained("mllt", 6, ml)
    systems = {
        "maximum likelihood": ml,
        "MMI": trained("mmi", 2, ml),
        "MLLT": mllt,
        "DLLT, diagonal J": trained("diagonal", 2, ml),
        "DLLT, full J": trained("full", 2, ml),
        "DLLT from MLLT, diagonal J": trained("diagonal", 2, mllt),
        "DLLT from MLLT, full J": trained("full", 2, mllt),
    }
    return {
        name: wrong(jaxnorm.class_log_likelihoods(*system, classes, test), test_states)
        for name, system in systems.items()
    }


def gaussianization(random: np.random.Generator, frames: int = 4_000) -> Errors:
    """Each speaker bends each dimension by a rising curve, after a slight mixing of them all."""
    dims = 13
    alike = canonical(random, 0.7 * random.normal(size=(30, dims)), frames)
    mixed = alike.x @ mixing(random, dims, 0.2, len(alike.x))
    curvature = 0.5 * random.normal(size=(len(mixed), 1, dims))
    errors = {}
    for kind, x in ("bent", np.expm1(curvature * mixed) / curvature), ("linear", mixed):
        speakers = alike._replace(x=x.astype(np.float32))
        gaussianized = speakers.mapped(jaxnorm.gaussianize)
        errors |= {
            f"{kind}: MVN": speakers.mapped(jaxnorm.mvn).wrong(),
            f"{kind}: Gaussianization": gaussianized.wrong(),
            f"{kind}: fMLLR": speakers.after_sat().wrong(),
            f"{kind}: Gaussianization, then fMLLR": gaussianized.after_sat().wrong(),
        }
    return errors


def gsa(random: np.random.Generator, amounts: tuple[int, ...] = (1_500, 6_000, 30_000)) -> Errors:
    """A speaker changes the covariance of each cluster of states, and keeps the maps within it."""
    dims, clusters = 39, np.arange(64) % 4
    roots = mixing(random, dims, 0.5, 4)[clusters] @ mixing(random, dims, 0.2, len(clusters))
    means, covariances = 0.25 * random.normal(size=(64, dims)), roots @ roots.swapaxes(1, 2)
    speaker = covariances.copy()
    for cluster, change in enumerate(mixing(random, dims, 0.15, 4)):
        centre = covariances[clusters == cluster].mean(axis=0)
        for state in np.flatnonzero(clusters == cluster):
            carry = np.asarray(jaxnorm.gaussian_map(centre, covariances[state])) @ change
            speaker[state] = carry @ centre @ carry.T
    model = FullGaussians(means, covariances)
    tree = jaxnorm.build_gsa_tree(covariances, np.full(len(means), 1000))
    test, test_states = draw(random, means, speaker, 40_000)

    models = {"unadapted": model, "the speaker's true model": FullGaussians(means, speaker)}
    for frames in amounts:
        moments = jaxnorm.accumulate_full(model, *draw(random, means, speaker, frames))
        for threshold, prior in (1000, 0), (4000, 0), (1000, 1000):
            adapted = jaxnorm.adapt_covariances(
                model, moments, tree, threshold=float(threshold), prior=float(prior)
            )
            models[f"{frames} frames, threshold {threshold}, prior {prior}"] = adapted.model
    return {name: wrong(one.log_likelihoods(test), test_states) for name, one in models.items()}


def lda(random: np.random.Generator, frames: int = 4_000) -> Errors:
    """Each speaker is an affine map of one canonical speaker, in the space before LDA."""
    inputs, dims, classes = 20, 6, 30
    means = random.normal(size=(classes, inputs)) * np.geomspace(1.5, 0.2, inputs)[None]
    alike = canonical(random, means, frames)
    offsets = 0.5 * random.normal(size=(len(alike.x), 1, inputs))
    x = alike.x @ mixing(random, inputs, 0.5, len(alike.x)) + offsets
    heard = alike._replace(x=x.astype(np.float32))

    def projected(speakers: Speakers) -> Speakers:
        pairs = zip(speakers.x[: speakers.training], speakers.states, strict=False)
        stats = sum(jaxnorm.accumulate_lda(*pair, classes=classes) for pair in pairs)
        return speakers.mapped(jaxnorm.estimate_lda(stats, dims).transform.apply)

    return {
        "LDA": projected(heard).wrong(),
        "LDA, then fMLLR": projected(heard).after_sat().wrong(),
        "fMLLR, then LDA": projected(heard.after_sat()).wrong(),
    }


SIMULATIONS: dict[str, Callable[[np.random.Generator], Errors]] = {
    one.__name__: one for one in (dllt, gaussianization, gsa, lda)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("papers", nargs="*", metavar="PAPER", help="by default, all of them")
    parser.add_argument("--seeds", type=int, default=3, metavar="N", help="draws (default: 3)")
    args = parser.parse_args()
    if unknown := [name for name in args.papers if name not in SIMULATIONS]:
        parser.error(f"there is no simulation {unknown[0]!r}; choose from {', '.join(SIMULATIONS)}")
    for paper in args.papers or SIMULATIONS:
        draws = [SIMULATIONS[paper](np.random.default_rng(seed)) for seed in range(args.seeds)]
        print(
            f"{paper}: simulated frames with the wrong state, in percent; the mean, then each draw"
        )
        for name in draws[0]:
            errors = [found[name] for found in draws]
            print(f"  {name:42} {np.mean(errors):5.1f}  ", *(f"{e:5.1f}" for e in errors))


if __name__ == "__main__":
    main()
