"""Run three papers' methods on simulated frames that meet the papers' own assumptions.

python scripts/simulate.py [dllt] [gsa] [lda]

If a method does not win here, its code is at fault. If it wins here and not on speech, the
assumption is. Each figure is the percentage of new frames that are given the wrong state.
"""

import argparse
from collections.abc import Callable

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
    inputs, dims, classes, training = 20, 6, 30, 12
    means = random.normal(size=(classes, inputs)) * np.geomspace(1.5, 0.2, inputs)[None]
    unit = np.broadcast_to(np.eye(inputs), (classes, inputs, inputs))
    speakers = []
    for change in mixing(random, inputs, 0.5, 2 * training):
        x, states = draw(random, means, unit, frames)
        speakers.append(((x @ change.T + 0.5 * random.normal(size=inputs)).astype("f"), states))
    heard, states = map(np.stack, zip(*speakers, strict=True))

    def model_of(x: np.ndarray) -> Gmm:
        return diagonal_model(np.concatenate(x[:training]), np.concatenate(states[:training]))

    @jax.jit
    def toward(gmm: Gmm, x: jax.Array) -> jax.Array:
        def of_speaker(x: jax.Array, states: jax.Array) -> jax.Array:
            stats = jaxnorm.accumulate_fmllr(gmm, x, states)
            return jaxnorm.estimate_fmllr(stats).transform.apply(x)

        return jax.vmap(of_speaker)(x, states)

    def normalized(x: np.ndarray) -> np.ndarray:
        for _ in range(2):
            x = np.asarray(toward(model_of(x), x))
        return x

    def projected(x: np.ndarray) -> np.ndarray:
        pairs = zip(x[:training], states, strict=False)
        stats = sum(jaxnorm.accumulate_lda(*pair, classes=classes) for pair in pairs)
        transform = jaxnorm.estimate_lda(stats, dims).transform
        return np.stack([transform.apply(one) for one in x])

    features = {
        "LDA": projected(heard),
        "LDA, then fMLLR": normalized(projected(heard)),
        "fMLLR, then LDA": projected(normalized(heard)),
    }
    test_states = np.concatenate(states[training:])
    return {
        name: wrong(model_of(x).log_likelihoods(np.concatenate(x[training:])), test_states)
        for name, x in features.items()
    }


SIMULATIONS: dict[str, Callable[[np.random.Generator], Errors]] = {
    one.__name__: one for one in (dllt, gsa, lda)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument(
        "papers", nargs="*", metavar="PAPER", help="dllt, gsa or lda (default: all)"
    )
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
