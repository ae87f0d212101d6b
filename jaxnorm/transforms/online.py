"""Causal fMLLR: each frame is transformed by an estimate from the frames before it."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxnorm.errors import InputError
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.labels import States, labelled
from jaxnorm.gmm.settings import Count
from jaxnorm.numerics.annotations import Axes
from jaxnorm.numerics.online import (
    Online,
    StreamWeights,
    add_compensated,
    cast_floats,
    check_state,
    is_spoilt,
    places_after,
    scan_periods,
)
from jaxnorm.numerics.rules import Frames
from jaxnorm.numerics.validation import checked
from jaxnorm.transforms.affine import Affine, Estimate
from jaxnorm.transforms.basis import FmllrBasis, estimate_basis_fmllr
from jaxnorm.transforms.fmllr import accumulate_fmllr, estimate_fmllr
from jaxnorm.transforms.prior import TransformPrior, estimate_with_prior
from jaxnorm.transforms.rows import RowStatistics

_Prior = TransformPrior | FmllrBasis | None


class FmllrState(NamedTuple):
    """What `online_fmllr` knows of one speaker.

    Attributes:
        estimate: the present transform, with its status, count and gain.
        stats: those of all the completed periods.
        lost: what rounding has kept out of `stats`.
        pending: the frames of the present period.
        occupancy: their posteriors times their weights.
        phase: how many of them there are.
    """

    estimate: Annotated[Estimate, Axes(stack="", outputs="dims", inputs="dims")]
    stats: RowStatistics
    lost: RowStatistics
    pending: Float[Array, "period dims"]
    occupancy: Float[Array, "period _states"]
    phase: Int[Array, ""]

    @property
    def transform(self) -> Affine:
        """What the next frame will be transformed by."""
        return self.estimate.transform


class _Settings(NamedTuple):
    """What a compiled program depends on."""

    period: int
    blocks: int
    options: tuple[tuple[str, object], ...]


class _Training(NamedTuple):
    """What was learned beforehand, and the estimator's continuous options."""

    gmm: Gmm
    prior: _Prior
    options: dict[str, object]


@checked
def online_fmllr(
    gmm: Gmm, prior: _Prior = None, *, period: Count = 50, **options: object
) -> Online:
    """The causal form of fMLLR. How the stream is cut into chunks changes no output.

    After each `period` frames that have weight, their statistics are taken under the present
    transform and added to all the earlier ones, and the transform is estimated again.

    Args:
        gmm: the model.
        prior: a `TransformPrior` for `estimate_with_prior`, a `FmllrBasis` for
            `estimate_basis_fmllr`, or None for `estimate_fmllr`, which backs off.
        period: the frames between estimates.
        **options: those of that estimator, such as `spread` or `structure`.

    Returns:
        `init(dtype=float)`, which gives a `FmllrState`, and `update(state, x, states,
        weights=None)`, which gives the next state and the transformed frames. `states` is as in
        `accumulate_fmllr`. A frame with no weight or label, such as silence, is still transformed.
        It is 0 only if a boolean mask leaves it out or it is not finite. Under `jit`, a frame that
        has weight and is not finite gives NaN, and leaves the state as it was.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Gmm, online_fmllr
        >>> gmm = Gmm(np.ones((1, 1)), np.zeros((1, 1, 1)), np.ones((1, 1, 1)))
        >>> online = online_fmllr(gmm, period=2, structure="bias", min_count=1)
        >>> state, y = online.update(online.init(), np.array([[4.0], [6.0], [7.0]]), None)
        >>> print(y.round(2).T, state.transform.bias.round(2))
        [[4. 6. 2.]] [-5.]
    """
    known = inspect.getfullargspec(inspect.unwrap(_estimator(prior))).kwonlyargs
    if unknown := sorted(set(options) - set(known)):
        raise InputError(f"{unknown[0]} is no option with this prior; there are {', '.join(known)}")
    sizes = {name: value for name, value in options.items() if isinstance(value, int | str)}
    continuous = {name: value for name, value in options.items() if name not in sizes}
    settings = _Settings(int(period), int(sizes.get("blocks", 1)), tuple(sizes.items()))
    training = _Training(gmm, prior, continuous)

    def init(dtype: DTypeLike = float) -> FmllrState:
        return _init(settings, training, jnp.zeros((), dtype).dtype)

    # Bad options show now, while their values are known.
    jax.eval_shape(lambda: _estimate(settings, training, init().stats))
    return Online(init, partial(_update, settings, training))


def _estimator(prior: _Prior) -> Callable[..., Estimate]:
    if prior is None:
        return estimate_fmllr
    return estimate_basis_fmllr if isinstance(prior, FmllrBasis) else estimate_with_prior


def _estimate(settings: _Settings, training: _Training, stats: RowStatistics) -> Estimate:
    prior = () if training.prior is None else (training.prior,)
    return _estimator(training.prior)(stats, *prior, **dict(settings.options), **training.options)


@partial(jax.jit, static_argnums=(0, 2))
def _init(settings: _Settings, training: _Training, dtype: jnp.dtype) -> FmllrState:
    training = cast_floats(training, dtype)
    states, _, dims = training.gmm.means.shape
    pending, occupancy = (jnp.zeros((settings.period, size), dtype) for size in (dims, states))
    accumulate = partial(accumulate_fmllr, blocks=settings.blocks)
    stats = jax.tree.map(
        jnp.zeros_like, jax.eval_shape(accumulate, training.gmm, pending, occupancy)
    )
    estimate = _estimate(settings, training, stats)
    return FmllrState(estimate, stats, stats, pending, occupancy, jnp.zeros((), jnp.int32))


@checked
@partial(jax.jit, static_argnums=0)
def _update(
    settings: _Settings,
    training: _Training,
    state: FmllrState,
    x: Frames,
    states: States,
    weights: StreamWeights | None = None,
) -> tuple[FmllrState, Frames]:
    dtype, size = state.pending.dtype, len(training.gmm.weights)
    check_state(state, _init.eval_shape(settings, training, dtype))
    training, x = cast_floats(training, dtype), x.astype(dtype)
    frames = labelled(x, states, weights, states=size)
    if not len(x):
        return state, x
    _, labels, amounts = frames.whole()
    spoilt = is_spoilt(x, amounts)
    counted = (amounts != 0) & ~spoilt
    shown = counted | jnp.isfinite(x).all(axis=1)
    if weights is not None and weights.dtype == bool:
        shown &= weights
    x = jnp.where(shown[:, None], x, 0)

    def take(state: FmllrState, rows: Array, present: Array) -> tuple[FmllrState, Affine]:
        # Labels wait as posteriors, so that one state serves chunks of both kinds.
        occupancy = labels[rows]
        if not frames.soft:
            occupancy = jax.nn.one_hot(occupancy, size, dtype=dtype) * amounts[rows, None]
        filled = state._replace(
            pending=jnp.where(present[:, None], x[rows], state.pending),
            occupancy=jnp.where(present[:, None], occupancy, state.occupancy),
        )
        return filled, state.transform

    places, phase = places_after(state.phase, counted, settings.period)
    refit = partial(_refit, settings, training)
    state, transforms = scan_periods(take, refit, state, places, counted, settings.period)
    y = jax.lax.map(
        lambda one: transforms.take(one[0]).apply(one[1]), (places // settings.period, x)
    )
    y = jnp.where(spoilt[:, None], jnp.nan, jnp.where(shown[:, None], y, 0))
    return state._replace(phase=phase), y


def _refit(settings: _Settings, training: _Training, state: FmllrState) -> FmllrState:
    latest = accumulate_fmllr(
        training.gmm,
        state.pending,
        state.occupancy,
        blocks=settings.blocks,
        current=state.transform,
    )
    stats, lost = add_compensated(state.stats, state.lost, latest)
    return state._replace(estimate=_estimate(settings, training, stats), stats=stats, lost=lost)
