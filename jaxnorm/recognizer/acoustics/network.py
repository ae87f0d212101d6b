"""A small neural network that scores states beside their mixtures.

It learns p(state | frames) from an alignment. Over the state's prior, that is the state's
likelihood but for a factor that all states share (Bourlard and Morgan's hybrid).
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.hmm.graph import Tensor
from jaxnorm.numerics.precision import matmul
from jaxnorm.transforms.affine import Affine

Layers = tuple[Affine, ...]

# The network sees this many frames on either side of each, and they lie so many frames apart.
CONTEXT, SPACING = 2, 3
SPAN = 2 * CONTEXT + 1
# There are many more states than hidden units, so the last layer is a product of two narrow ones.
_BOTTLENECK = 128


class StateNetwork(NamedTuple):
    """A state's score is the output of the `layers` plus `density_weight` log-likelihoods."""

    layers: Layers
    density_weight: Float[Tensor, ""]

    def scores(
        self,
        spliced: Float[Array, "frames inputs"],
        log_likelihoods: Float[Array, "frames chosen"],
        states: Int[Array, " chosen"] | None,
    ) -> Float[Array, "frames chosen"]:
        *hidden, last = self.layers
        if states is not None:
            last = Affine(last.matrix[states], last.bias[states])
        return logits((*hidden, last), spliced) + self.density_weight * log_likelihoods


def centre_frames(spliced: Float[Array, "frames inputs"]) -> Float[Array, "frames dims"]:
    return spliced.reshape(len(spliced), SPAN, -1)[:, CONTEXT]


def logits(layers: Layers, x: Float[Array, "frames inputs"]) -> Float[Array, "frames states"]:
    *hidden, bottleneck, last = layers
    for layer in hidden:
        x = jax.nn.relu(_apply(layer, x))
        x *= lax.rsqrt(jnp.mean(x * x, axis=1, keepdims=True) + 1e-5)
    return _apply(last, _apply(bottleneck, x))


def _apply(layer: Affine, x: Float[Array, "frames inputs"]) -> Float[Array, "frames outputs"]:
    return matmul(x, layer.matrix.T) + layer.bias[None]


def random_layers(key: Array, *, inputs: int, hidden: Sequence[int], states: int) -> Layers:
    """He's start, but for the last layer, which leaves all states about equally likely."""
    shapes = list(pairwise([inputs, *hidden, _BOTTLENECK, states]))
    deviations = [*((2 / columns) ** 0.5 for columns, _ in shapes[:-1]), 0.02]
    return tuple(
        Affine(
            deviation * jax.random.normal(one, (rows, columns), jnp.float32),
            jnp.zeros(rows, jnp.float32),
        )
        for one, (columns, rows), deviation in zip(
            jax.random.split(key, len(shapes)), shapes, deviations, strict=True
        )
    )


def cross_entropy(
    layers: Layers, x: Float[Array, "frames inputs"], states: Int[Array, " frames"]
) -> Float[Array, ""]:
    """The mean of -log p(state | x), in which a frame with the state -1 counts as 0."""
    losses = optax.softmax_cross_entropy_with_integer_labels(logits(layers, x), states.clip(0))
    return jnp.where(states >= 0, losses, 0).mean()


def scaled_likelihoods(
    layers: Layers, log_priors: Float[ArrayLike, " states"], scale: float
) -> Layers:
    """The layers whose output is `scale` (log p(state | x) - log p(state)), less a shared term."""
    *hidden, last = layers
    return *hidden, Affine(scale * last.matrix, scale * (last.bias - log_priors))
