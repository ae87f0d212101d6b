"""Train a fitted normalizer and an affine transform inside a loss of your own.

A classifier was trained on clean synthetic features and is now frozen. The features that reach it
have been mixed and then compressed. The double-Gaussian normalizer starts from its own fit and the
affine transform from the identity; both are pytrees, so optax can tune them on the classifier's
cross-entropy.

    python examples/end_to_end.py
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxnorm import Affine, fit_double_gaussianize

FrontEnd = tuple[Any, Affine]

CLASSES, DIMS, FRAMES = 8, 6, 2000


def main() -> tuple[float, float]:
    """Print and return the held-out accuracy before and after training."""
    random = np.random.default_rng(0)
    centres = 1.5 * random.normal(size=(CLASSES, DIMS))
    labels = random.integers(CLASSES, size=2 * FRAMES)
    clean = centres[labels] + random.normal(size=(2 * FRAMES, DIMS))
    heard = np.logaddexp(clean @ (np.eye(DIMS) + 0.5 * random.normal(size=(DIMS, DIMS))), -1.0)
    (train, test), (train_labels, test_labels) = np.split(heard, 2), np.split(labels, 2)

    def logits(front_end: FrontEnd, x: np.ndarray) -> jax.Array:
        normalizer, transform = front_end
        features = transform.apply(normalizer.apply(x))
        return features @ centres.T - (centres**2).sum(axis=1)[None] / 2  # the frozen classifier

    def loss(front_end: FrontEnd) -> jax.Array:
        scores = logits(front_end, train)
        return optax.softmax_cross_entropy_with_integer_labels(scores, train_labels).mean()

    @jax.jit
    def accuracy(front_end: FrontEnd) -> jax.Array:
        return jnp.mean(logits(front_end, test).argmax(axis=1) == test_labels)

    @jax.jit
    def step(front_end: FrontEnd, state: optax.OptState) -> tuple[FrontEnd, optax.OptState]:
        updates, state = optimizer.update(jax.grad(loss)(front_end), state)
        return optax.apply_updates(front_end, updates), state

    optimizer = optax.adam(0.03)
    front_end = (fit_double_gaussianize(train), Affine.identity(DIMS))
    state, before = optimizer.init(front_end), float(accuracy(front_end))
    for _ in range(300):
        front_end, state = step(front_end, state)
    after = float(accuracy(front_end))
    print(f"held-out accuracy: {before:.1%} with the normalizer as fitted, {after:.1%} trained")
    return before, after


if __name__ == "__main__":
    main()
