"""Train a network on the aligned frames, by stochastic gradient descent.

A shard holds few speakers, but a batch must mix them all. So an epoch goes in rounds, each on a
pool of frames to which every shard gives a like share. Processes take the mean of their networks
after each round.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, Int

from jaxnorm.hmm.inference import take
from jaxnorm.parallel.accumulate import count_keys
from jaxnorm.parallel.batching import bucket
from jaxnorm.parallel.compiling import compiled
from jaxnorm.parallel.placement import beside
from jaxnorm.parallel.processes import sum_processes, total
from jaxnorm.parallel.shards import Index
from jaxnorm.progress import tracked
from jaxnorm.recognizer.acoustics.network import (
    CONTEXT,
    SPACING,
    SPAN,
    Layers,
    cross_entropy,
    random_layers,
)
from jaxnorm.recognizer.front.framewise import neighbours
from jaxnorm.recognizer.statistics.labels import Observed
from jaxnorm.recognizer.statistics.linear import mean_and_variance
from jaxnorm.search.labels import FrameLabels
from jaxnorm.transforms.affine import Affine

_BATCH = 512
_PEAK_RATE, _WARMING_SHARE, _WEIGHT_DECAY = 3e-3, 0.05, 0.1
_ADAM = optax.chain(optax.scale_by_adam(), optax.add_decayed_weights(_WEIGHT_DECAY))


class Trained(NamedTuple):
    """The `counts` are of the frames that each state was shown, over all epochs."""

    layers: Layers
    counts: Float[np.ndarray, " states"]
    cross_entropy: float


class _Pool(NamedTuple):
    """Spliced frames. One that is not to be learned from has the state -1."""

    x: Float[Array, "frames inputs"]
    states: Int[Array, " frames"]


class _Learner(NamedTuple):
    layers: Layers
    adam: optax.OptState


def train_network(
    data: Observed, states: int, *, hidden: Sequence[int], epochs: int, noise: float, seed: int
) -> Trained:
    """A frame's weight is the probability that an epoch shows it.

    `noise` is the deviation of what is added to the inputs, as a share of their own.
    """
    shards, processes = data.shards, jax.process_count()
    mean, variance = (np.tile(one, SPAN) for one in mean_and_variance(data.frames))
    deviation = np.sqrt(variance).astype(np.float32)
    start = compiled(_start, inputs=len(mean), hidden=tuple(hidden), states=states)
    learner, counts = start(np.int32(seed)), np.zeros(states)
    # Every process must take as many rounds, whatever its share of the frames.
    rounds = bucket(round(float(total(len(shards))) / processes), least=1)
    draw, losses = compiled(_draw, rounds=rounds), []
    offsets = np.random.default_rng(seed).permuted(np.tile(np.arange(rounds), (epochs, 1)), axis=1)
    for done, offset in enumerate(tracked(offsets.ravel().tolist(), "training the network")):
        key = jax.random.key(seed + (1 + done) * processes + jax.process_index())
        keys = jax.random.split(key, 1 + len(shards))
        parts = [
            draw(data.frames[at], data.labels[at], shards.index[at], np.int32(offset), keys[1 + at])
            for at in range(len(shards))
        ]
        progress = np.array([done, done + 1], np.float32) / offsets.size
        inputs = beside(learner, (parts, mean, deviation)), progress, np.float32(noise), keys[0]
        learner, shown, loss = _round(learner, *inputs)
        if processes > 1:
            layers = jax.tree.map(lambda leaf: leaf / processes, sum_processes(learner.layers))
            learner = learner._replace(layers=beside(learner.adam, layers))
        counts += jax.device_get(shown)
        losses.append(float(loss))

    first, *others = jax.device_get(learner.layers)
    matrix = first.matrix / deviation
    layers = Affine(matrix, first.bias - matrix @ mean), *others
    return Trained(layers, total(counts), float(total(np.mean(losses[-rounds:]))) / processes)


def _start(seed: Array, *, inputs: int, hidden: tuple[int, ...], states: int) -> _Learner:
    layers = random_layers(jax.random.key(seed), inputs=inputs, hidden=hidden, states=states)
    return _Learner(layers, _ADAM.init(layers))


def _draw(
    x: Array, labels: FrameLabels, index: Index, offset: Array, key: Array, *, rounds: int
) -> _Pool:
    """One shard's share of a round: of every so many frames, one."""
    rows = jnp.minimum(offset + rounds * jnp.arange(-(-len(x) // rounds)), len(x) - 1)
    near = neighbours(x, index, rows, SPACING * np.arange(-CONTEXT, CONTEXT + 1))
    state, weight = (take(column[:, 0], rows) for column in labels)
    is_shown = jax.random.uniform(key, rows.shape) < weight
    return _Pool(near.reshape(len(rows), -1), jnp.where(is_shown, state, -1))


# Not `compiled`: nothing runs beside it, so a CPU's products may have all its cores.
@partial(jax.jit, donate_argnums=0)
def _round(
    learner: _Learner,
    drawn: tuple[list[_Pool], Array, Array],
    progress: Float[Array, "2"],
    noise: Array,
    key: Array,
) -> tuple[_Learner, Int[Array, " states"], Float[Array, ""]]:
    """The learner after a step on each batch; how often it saw each state; and its mean loss."""
    (parts, mean, deviation), (order_key, noise_key) = drawn, jax.random.split(key)
    pool = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
    is_shown = pool.states >= 0
    order = jnp.argsort(jnp.where(is_shown, jax.random.uniform(order_key, is_shown.shape), 2))
    steps = -(-is_shown.sum() // _BATCH)

    def step(number: Array, carry: tuple[_Learner, Array]) -> tuple[_Learner, Array]:
        (layers, adam), total_loss = carry
        batch = lax.dynamic_slice_in_dim(order, number * _BATCH, min(_BATCH, len(order)))
        x = (take(pool.x, batch) - mean[None]) / deviation[None]
        x += noise * _perturbation(jax.random.fold_in(noise_key, number), *x.shape)
        loss, gradient = jax.value_and_grad(cross_entropy)(layers, x, take(pool.states, batch))
        direction, adam = _ADAM.update(gradient, adam, layers)
        rate = _learning_rate(progress[0] + (progress[1] - progress[0]) * (number + 0.5) / steps)
        layers = optax.tree.add_scale(layers, -rate.astype(jnp.float32), direction)
        return _Learner(layers, adam), total_loss + loss

    learner, total_loss = lax.fori_loop(0, steps, step, (learner, jnp.float32(0)))
    shown = count_keys(pool.states, len(learner.layers[-1].bias))
    return learner, shown, total_loss * _BATCH / jnp.maximum(shown.sum(), 1)


def _perturbation(key: Array, frames: int, inputs: int) -> Float[Array, "frames inputs"]:
    """The same for a frame and its neighbours, as what a speaker's transform leaves would be."""
    return jnp.tile(jax.random.normal(key, (frames, inputs // SPAN), jnp.float32), (1, SPAN))


def _learning_rate(progress: Float[Array, ""]) -> Float[Array, ""]:
    """Up for a short while, and then down to zero."""
    return _PEAK_RATE * jnp.minimum(progress / _WARMING_SHARE, 1 - progress)
