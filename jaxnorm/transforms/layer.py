"""An affine transform of one layer of a network, found by gradient steps through the rest of it.

The transform is kept as offsets from the identity, in the units of the layer's own deviations, so
that one learning rate suits any layer. With u = (x - mean) / deviation,

    y = x + deviation * (scale * u + bias + mixing u / sqrt(dims)).
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float

from jaxnorm.normalize.moments import Standardizer, fit_mvn
from jaxnorm.numerics.precision import as_float, matmul
from jaxnorm.numerics.rules import ANYTHING, Frames, NonNegative, Weights, at_least
from jaxnorm.numerics.validation import checked
from jaxnorm.transforms.affine import Affine

RATE, EPOCHS = 0.02, 2

_ADAM = optax.scale_by_adam()


class Offsets(NamedTuple):
    """A diagonal transform has no `mixing`."""

    scale: Float[Array, " dims"]
    bias: Float[Array, " dims"]
    mixing: Float[Array, "dims dims"] | None

    def transform(self, units: Standardizer) -> Affine:
        dims, deviation = len(self.scale), units.scale
        change = jnp.diag(self.scale)
        if self.mixing is not None:
            change += self.mixing / dims**0.5
        matrix = jnp.eye(dims, dtype=change.dtype) + deviation[:, None] * change / deviation[None]
        return Affine(matrix, deviation * (self.bias - matmul(change, units.mean / deviation)))


class Descent(NamedTuple):
    """The offsets so far, and Adam's memory of their gradients."""

    offsets: Offsets
    adam: optax.OptState

    @staticmethod
    def start(units: Standardizer, *, full: bool) -> "Descent":
        zeros = jnp.zeros_like(units.mean)
        offsets = Offsets(zeros, zeros, jnp.diag(zeros) if full else None)
        return Descent(offsets, _ADAM.init(offsets))


def descend(
    descent: Descent, units: Standardizer, x: Frames, slope: Frames, rate: ArrayLike
) -> Descent:
    """One step of Adam. `slope` is the loss's gradient with respect to the transformed `x`.

    So the network itself may run anywhere, in any framework that can give that gradient.
    """
    _, pull_back = jax.vjp(lambda offsets: offsets.transform(units).apply(x), descent.offsets)
    direction, adam = _ADAM.update(*pull_back(slope), descent.adam)
    return Descent(optax.tree.add_scale(descent.offsets, -jnp.asarray(rate), direction), adam)


@checked
def refine_layer(
    loss: Callable[..., Float[Array, ""]],
    units: Standardizer,
    x: Annotated[Float[Array, "utterances frames dims"], ANYTHING],
    *data: object,
    full: bool = False,
    rate: NonNegative = RATE,
    epochs: Annotated[int, at_least(0)] = EPOCHS,
) -> Affine:
    """Lower a JAX network's loss by a transform of one layer, with an Adam step for each utterance.

    Args:
        loss: `loss(y, *data)` runs the rest of the network on one utterance's transformed layer,
            and gives one number, such as `suta_loss` of its outputs.
        units: `fit_mvn` of that layer, on speech that the network hears well.
        x: the layer's outputs. Pad them with finite values, and give `loss` a mask.
        *data: arrays with a row for each utterance, such as masks or a teacher's logits.
        full: whether the dimensions may mix. Otherwise each gets a scale and a bias.
        rate: Adam's learning rate, in the layer's deviations.
        epochs: the passes over the utterances.

    Returns:
        The transform.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import fit_mvn, refine_layer, suta_loss
        >>> random = np.random.default_rng(0)
        >>> x, head = random.normal(size=(4, 50, 8)), random.normal(size=(8, 5))
        >>> def loss(y):
        ...     return suta_loss(y @ head)
        >>> transform = refine_layer(loss, fit_mvn(x[0]), x)
        >>> bool(loss(transform.apply(x[0])) < loss(x[0]))
        True
    """

    def step(descent: Descent, utterance: tuple[Any, ...]) -> tuple[Descent, None]:
        frames, *rest = utterance
        slope = jax.grad(loss)(descent.offsets.transform(units).apply(frames), *rest)
        return descend(descent, units, frames, slope, rate), None

    def epoch(descent: Descent, _: None) -> tuple[Descent, None]:
        return jax.lax.scan(step, descent, (x, *data))

    x = as_float(x)
    units = jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), units)
    last, _ = jax.lax.scan(epoch, Descent.start(units, full=full), length=epochs)
    return last.offsets.transform(units)


def mismatch(units: Standardizer, x: Frames, mask: Weights) -> Float[Array, ""]:
    """The mean squared distance that MVN to `units` moves a value, in their deviations."""
    found = fit_mvn(x, mask)
    squares = jnp.square(found.mean - units.mean) + jnp.square(found.scale - units.scale)
    return jnp.mean(squares / jnp.square(units.scale))
