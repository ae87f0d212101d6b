"""Causal normalizers: each frame is normalized by itself and the frames before it.

A state has running moments of all the frames, and a ring of the latest. Moments and ranks follow
every frame. What is costly to fit, such as a mixture or the prior's place, is refitted on the ring
once a period.
"""

from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxnorm.errors import InputError
from jaxnorm.normalize.fitted import Normalizer
from jaxnorm.normalize.methods import find_method
from jaxnorm.normalize.mixture import MixtureCdf, fit_double_gaussianize
from jaxnorm.normalize.moments import RunningMoments, Standardizer, fit_mvn
from jaxnorm.normalize.prior import PRIOR_FRAMES, NormalizerPrior, best_offset, with_points
from jaxnorm.normalize.transport import Gaussian, Transport, fit_transport
from jaxnorm.numerics.annotations import Axes
from jaxnorm.numerics.masking import divide, masked
from jaxnorm.numerics.normal import normal_score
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
from jaxnorm.numerics.precision import matmul
from jaxnorm.numerics.rules import Frames, NonNegative, at_least
from jaxnorm.numerics.validation import checked

_Size = Annotated[int, at_least(1)]
_Frame = Float[Array, " dims"]
_Reference = Gaussian | Annotated[Normalizer, Axes(components="_components")] | None

_WINDOW, _SLIDING_WINDOW = 2000, 600


class NormalizerState(NamedTuple):
    """What `online_normalizer` knows of one speaker.

    Attributes:
        moments: those of all the frames.
        lost: what rounding has kept out of `moments`.
        recent: a ring of the latest frames; empty if the method needs none.
        weights: theirs, and 0 where there is none yet.
        place: where the next frame goes in the ring.
        phase: the frames since the last refit.
        refitted: whether there has been one.
        offset: where the prior's points lie.
        fitted: the map of standardized frames, for "double-gaussian" and "transport".
    """

    moments: RunningMoments
    lost: RunningMoments
    recent: Float[Array, "window dims"]
    weights: Float[Array, " window"]
    place: Int[Array, ""]
    phase: Int[Array, ""]
    refitted: Bool[Array, ""]
    offset: Float[Array, " dims"]
    fitted: Annotated[Normalizer, Axes(components="_components")] | None


class _Settings(NamedTuple):
    """What a compiled program depends on."""

    method: str
    window: int
    period: int
    components: int
    steps: int


class _Training(NamedTuple):
    """What was learned beforehand."""

    prior: NormalizerPrior | None
    frames: NonNegative
    reference: _Reference


@checked
def online_normalizer(
    method: str,
    prior: NormalizerPrior | None = None,
    *,
    frames: NonNegative = PRIOR_FRAMES,
    reference: _Reference = None,
    window: _Size | None = None,
    period: _Size = 10,
    components: _Size = 2,
    steps: Annotated[int, at_least(0)] = 5,
) -> Online:
    """The causal form of a normalizer. How the stream is cut into chunks changes no output.

    Args:
        method: "cmn", "mvn", "sliding-mvn", "gaussianize", "double-gaussian", "heq" or "transport".
        prior: from `fit_normalizer_prior`, for the start of a stream to lean on.
        frames: what the prior weighs.
        reference: what "heq" or "transport" maps to, from `fit_reference`.
        window: the latest real frames that are kept: by default 600 for "sliding-mvn", else 2,000.
            The moments of "cmn" and "mvn" are of all frames.
        period: the real frames between refits of the prior's place, a mixture or a transport.
        components: the Gaussians of "double-gaussian".
        steps: its steps of EM.

    Returns:
        `init(dims, dtype=float)`, which gives a `NormalizerState`, and
        `update(state, x, mask=None)`, which gives the next state and the normalized frames. The
        mask may hold weights, and masked frames are 0. Under `jit`, a frame that is not finite
        gives NaN and leaves the state as it was.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import online_normalizer
        >>> online = online_normalizer("cmn")
        >>> state, first = online.update(online.init(1), np.array([[1.0], [3.0]]))
        >>> state, second = online.update(state, np.array([[8.0]]))
        >>> print(first.T, second.T)
        [[0. 1.]] [[4.]]
    """
    _check_method(method, reference)
    if method in ("cmn", "mvn") and prior is None:
        window = 0
    elif window is None:
        window = _SLIDING_WINDOW if method == "sliding-mvn" else _WINDOW
    settings = _Settings(method, int(window), int(period), int(components), int(steps))
    training = _Training(prior, frames, reference)

    @checked
    def init(dims: _Size, dtype: DTypeLike = float) -> NormalizerState:
        for name, learned in ("prior", prior), ("reference", reference):
            if learned is not None and (width := jax.tree.leaves(learned)[0].shape[-1]) != dims:
                raise InputError(f"dims is {dims}, but the {name} has {width}")
        return _init(settings, reference, dims, dtype)

    return Online(init, partial(_update, settings, training))


def _check_method(method: str, reference: _Reference) -> None:
    if method == "arma":
        raise InputError("method is 'arma', which looks ahead and so has no causal form")
    if "reference" not in find_method(method).options:
        if reference is not None:
            raise InputError(f"reference is given, but {method} maps to none")
    elif reference is None or isinstance(reference, Gaussian) != (method == "transport"):
        raise InputError(f"{method} needs a reference of its own kind, from fit_reference")


def _init(
    settings: _Settings, reference: _Reference, dims: int, dtype: DTypeLike
) -> NormalizerState:
    zeros = partial(jnp.zeros, dtype=dtype)
    # Until the first refit, both maps leave the work to the running moments.
    fitted: Normalizer | None = None
    if settings.method == "double-gaussian":
        fitted = MixtureCdf(*zeros((3, settings.components, dims)))
    elif isinstance(reference, Gaussian):
        deviations = jnp.sqrt(jnp.diag(jnp.asarray(reference.covariance, dtype)))
        fitted = Transport(zeros(dims), jnp.diag(deviations), jnp.array(reference.mean, dtype))
    return NormalizerState(
        moments=RunningMoments(zeros(()), zeros(dims), zeros(dims)),
        lost=RunningMoments(zeros(()), zeros(dims), zeros(dims)),
        recent=zeros((settings.window, dims)),
        weights=zeros(settings.window),
        place=jnp.zeros((), jnp.int32),
        phase=jnp.zeros((), jnp.int32),
        refitted=jnp.zeros((), bool),
        offset=zeros(dims),
        fitted=fitted,
    )


@checked
@partial(jax.jit, static_argnums=0)
def _update(
    settings: _Settings,
    training: _Training,
    state: NormalizerState,
    x: Frames,
    mask: StreamWeights | None = None,
) -> tuple[NormalizerState, Frames]:
    dtype = state.offset.dtype
    check_state(state, _init(settings, training.reference, x.shape[1], dtype))
    x, weights = masked(x.astype(dtype), mask)
    if not len(x):
        return state, x
    spoilt = is_spoilt(x, weights)
    x, weights = masked(x, jnp.where(spoilt, 0, weights))
    training, real = cast_floats(training, dtype), weights != 0

    def one_frame(
        state: NormalizerState, frame: tuple[Array, Array]
    ) -> tuple[NormalizerState, Array]:
        state = _remember(state, *frame)
        return state, _normalize(settings.method, training, state, *frame)

    def take(state: NormalizerState, rows: Array, present: Array) -> tuple[NormalizerState, Array]:
        return jax.lax.scan(one_frame, state, (x[rows], jnp.where(present, weights[rows], 0)))

    if training.prior is None and state.fitted is None:
        state, y = jax.lax.scan(one_frame, state, (x, weights))
    else:
        places, phase = places_after(state.phase, real, settings.period)
        refit = partial(_refit, settings, training)
        state, by_period = scan_periods(take, refit, state, places, real, settings.period)
        state, y = state._replace(phase=phase), jax.lax.collapse(by_period, 0, 2)[places]
    return state, jnp.where(spoilt[:, None], jnp.nan, jnp.where(real[:, None], y, 0))


def _remember(state: NormalizerState, x: _Frame, weight: Array) -> NormalizerState:
    """Add a frame to the moments, by Welford's rule, and to the ring."""
    real, before = weight != 0, state.moments
    gap = x - before.mean - state.lost.mean
    share = divide(weight, before.weight + weight)
    change = RunningMoments(weight, share * gap, before.weight * share * gap * gap)
    added = add_compensated(before, state.lost, change)
    moments, lost = jax.tree.map(partial(jnp.where, real), added, (before, state.lost))
    offset = jnp.where(state.refitted, state.offset, moments.mean)
    state = state._replace(moments=moments, lost=lost, offset=offset)
    if not (window := len(state.recent)):
        return state
    place = jnp.where(real, state.place, window)
    return state._replace(
        recent=state.recent.at[place].set(x, mode="drop"),
        weights=state.weights.at[place].set(weight, mode="drop"),
        place=(state.place + real) % window,
    )


def _normalize(
    method: str, training: _Training, state: NormalizerState, x: _Frame, weight: Array
) -> _Frame:
    """The output for the frame that was last remembered."""
    if method in ("gaussianize", "heq"):
        score, reference = _rank_score(x, *_sample(training, state)), training.reference
        return score if method == "gaussianize" else reference.invert(score[None])[0]  # type: ignore[union-attr]
    if method == "sliding-mvn":
        return fit_mvn(*_sample(training, state, fading=False)).apply(x[None])[0]
    standard, total = _standardizer(training, state)
    if method == "cmn":
        return x - standard.mean
    z = standard.apply(x[None])
    y = z[0] if state.fitted is None else state.fitted.apply(z)[0]
    if method == "double-gaussian":
        # A mixture of a few frames has thin tails, so go no further than the top rank would.
        reach = normal_score(total - weight / 2, weight / 2)
        return jnp.clip(y, -reach, reach)
    return y


def _standardizer(training: _Training, state: NormalizerState) -> tuple[Standardizer, Array]:
    """From the moments of all the frames and the prior's points; and what those weigh."""
    weight, mean, squares = state.moments
    if training.prior is not None:
        points = training.prior.points
        gap = state.offset - mean + points.mean(axis=0)
        share = divide(jnp.asarray(training.frames), weight + training.frames)
        squares += training.frames * points.var(axis=0) + weight * share * gap * gap
        weight, mean = weight + training.frames, mean + share * gap
    variance = divide(squares, weight)
    return Standardizer(mean, jnp.sqrt(jnp.where(variance == 0, 1, variance))), weight


def _sample(
    training: _Training, state: NormalizerState, *, fading: bool = True
) -> tuple[Frames, Float[Array, " frames"]]:
    """The ring and the prior's points, with their weights, as `with_prior` gives them."""
    if training.prior is None:
        return state.recent, state.weights
    points = training.prior.points + state.offset[None]
    # The ring stands for all the frames so far.
    share = divide(state.weights.sum(), state.moments.weight) if fading else 1
    return with_points(state.recent, state.weights, points, share * training.frames)


def _rank_score(x: _Frame, sample: Frames, weights: Float[Array, " frames"]) -> _Frame:
    """The normal score of a frame of the sample. Ties count half on either side."""
    side = jnp.sign(x[None] - sample)
    return normal_score(matmul(weights, 1 + side), matmul(weights, 1 - side))


def _refit(settings: _Settings, training: _Training, state: NormalizerState) -> NormalizerState:
    state = state._replace(refitted=jnp.ones((), bool))
    if training.prior is not None:
        state = state._replace(offset=best_offset(training.prior, state.recent, state.weights))
    if state.fitted is None:
        return state
    # A map of standardized frames keeps up with a change of level between refits.
    standard, _ = _standardizer(training, state)
    sample, weights = _sample(training, state)
    if isinstance(training.reference, Gaussian):
        mean, matrix, target = fit_transport(sample, weights, reference=training.reference)
        mean, matrix = standard.apply(mean[None])[0], matrix * standard.scale[None]
        return state._replace(fitted=Transport(mean, matrix, target))
    z, components, steps = standard.apply(sample), settings.components, settings.steps
    return state._replace(
        fitted=fit_double_gaussianize(z, weights, components=components, steps=steps)
    )
