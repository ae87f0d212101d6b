"""Train a small Equinox model on padded batches, through a normalizer and an fMLLR layer.

Each row of a batch holds one speaker's synthetic frames, which that speaker's own channel has mixed
and compressed. The model is

    a linear map -> smooth Gaussianization -> fMLLR toward a learned mixture -> a classifier.

The fMLLR layer estimates its transform from the row's frames, with no labels, in every forward
pass. The cross-entropy's gradient goes through that estimate, to the mixture and the linear map.

    pip install equinox
    python examples/equinox_model.py
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxnorm

CLASSES, DIMS, LONGEST, SPEAKERS, STEPS = 6, 4, 240, 8, 150
CENTRES = 2.5 * np.random.default_rng(1).normal(size=(CLASSES, DIMS))


class Batch(NamedTuple):
    x: np.ndarray  # speakers, frames, dims; NaN in the padding
    mask: np.ndarray
    labels: np.ndarray


def draw_speakers(random: np.random.Generator, speakers: int) -> Batch:
    labels = random.integers(CLASSES, size=(speakers, LONGEST))
    clean = CENTRES[labels] + 0.5 * random.normal(size=(speakers, LONGEST, DIMS))
    channels = np.eye(DIMS) + 0.25 * random.normal(size=(speakers, DIMS, DIMS))
    heard = np.arcsinh(clean @ channels / 4 + random.normal(0, 0.3, (speakers, 1, DIMS)))
    mask = np.arange(LONGEST) < random.integers(LONGEST // 2, LONGEST, (speakers, 1))
    return Batch(np.where(mask[..., None], heard, np.nan).astype(np.float32), mask, labels)


class FmllrLayer(eqx.Module):
    target: jaxnorm.UnconstrainedGmm

    def __call__(self, x: jax.Array, mask: jax.Array) -> jax.Array:
        gmm = self.target.to_gmm()

        def em_step(current: jaxnorm.Affine, _: None) -> tuple[jaxnorm.Affine, None]:
            stats = jaxnorm.accumulate_fmllr(gmm, x, None, mask, current=current)
            return jaxnorm.estimate_fmllr(stats, min_count=0.0, sweeps=2).transform, None

        transform, _ = jax.lax.scan(em_step, jaxnorm.Affine.identity(DIMS), length=4)
        return transform.apply(x, mask)


class Model(eqx.Module):
    front: jaxnorm.Affine
    fmllr: FmllrLayer | None
    classifier: eqx.nn.MLP

    def __call__(self, x: jax.Array, mask: jax.Array) -> jax.Array:
        """The logits of one speaker's frames."""
        y = jaxnorm.smooth_gaussianize(self.front.apply(x, mask), mask)
        if self.fmllr is not None:
            y = self.fmllr(y, mask)
        return jax.vmap(self.classifier)(y)


def loss(model: Model, batch: Batch) -> jax.Array:
    logits = jax.vmap(model)(batch.x, batch.mask)
    losses = optax.softmax_cross_entropy_with_integer_labels(logits, batch.labels)
    return jnp.mean(losses, where=batch.mask)


@eqx.filter_jit
def error_rate(model: Model, batch: Batch) -> jax.Array:
    guesses = jax.vmap(model)(batch.x, batch.mask).argmax(axis=-1)
    return jnp.mean(guesses != batch.labels, where=batch.mask)


def trained(model: Model, random: np.random.Generator) -> Model:
    optimizer = optax.adam(0.02)

    @eqx.filter_jit
    def step(model: Model, state: optax.OptState, batch: Batch) -> tuple[Model, optax.OptState]:
        updates, state = optimizer.update(eqx.filter_grad(loss)(model, batch), state)
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(eqx.filter(model, eqx.is_array))
    for _ in range(STEPS):
        model, state = step(model, state, draw_speakers(random, SPEAKERS))
    return model


def main() -> dict[str, float]:
    """Print and return the share of new speakers' frames that each model gets wrong."""
    first, test = (draw_speakers(np.random.default_rng(seed), 64) for seed in (2, 3))
    normalized = jax.vmap(jaxnorm.smooth_gaussianize)(first.x, first.mask)
    gmm = jaxnorm.fit_gmm(normalized[first.mask], CLASSES)
    layer = FmllrLayer(jaxnorm.UnconstrainedGmm.from_gmm(gmm))
    classifier = eqx.nn.MLP(DIMS, CLASSES, width_size=32, depth=1, key=jax.random.key(0))
    errors = {}
    for name, fmllr in (("without fMLLR", None), ("with fMLLR", layer)):
        model = Model(jaxnorm.Affine.identity(DIMS), fmllr, classifier)
        errors[name] = float(error_rate(trained(model, np.random.default_rng(0)), test))
        print(f"{name}: {errors[name]:.1%} of new speakers' frames are wrong")
    return errors


if __name__ == "__main__":
    main()
