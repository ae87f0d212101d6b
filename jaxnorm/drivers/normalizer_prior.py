"""Learn the normalizers' prior from training utterances, and place it among new ones."""

from collections.abc import Hashable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxnorm.drivers.ragged import CheckedFeatures, Each, Ragged
from jaxnorm.errors import InputError
from jaxnorm.gmm.diagonal import Gmm, coefficients
from jaxnorm.gmm.em import em_update
from jaxnorm.gmm.statistics import Moments, mixture_moments, recentre
from jaxnorm.normalize.prior import NormalizerPrior, placement
from jaxnorm.numerics.masking import masked
from jaxnorm.numerics.ranks import rank_column
from jaxnorm.numerics.scatter import sum_blocks
from jaxnorm.numerics.validation import unchecked
from jaxnorm.parallel.batching import map_padded
from jaxnorm.parallel.compiling import compiled

_POINTS, _COMPONENTS, _SAMPLE = 128, 32, 2**14
_PLACING_FRAMES = 512
_FRAMES_PER_COMPONENT, _STEPS = 100, 30
_VARIANCE_FLOOR = 0.01  # of all the frames', so that no spike decides the offset


def fit_normalizer_prior(
    features: Ragged, *, speakers: Each[Hashable] | None = None
) -> NormalizerPrior:
    """Learn how a speaker's frames lie about their mean, for short utterances to lean on.

    Args:
        features: a list or dict of `[frames, dims]` matrices: the training data.
        speakers: each utterance's speaker, in order or by key; by default each is its own.

    Returns:
        The prior for `with_prior` and `normalize_utterances`, with NumPy arrays.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import fit_normalizer_prior
        >>> x = np.random.default_rng(0).normal(size=(9000, 2))
        >>> prior = fit_normalizer_prior([3 * x + 50, 3 * x - 50])
        >>> print(prior.points.std(axis=0).round())
        [3. 3.]
    """
    data = CheckedFeatures(features)
    matrices = data.heard_matrices()
    groups = (members for _, members in data.groups(speakers, None))
    pooled = (np.concatenate([matrices[i] for i in members]) for members in groups)
    x = np.concatenate(centred(pooled) or [np.zeros((0, data.dims))])
    return prior_of([x[_by_value(x)]] if len(x) else [])


def centred(speakers: Iterable[np.ndarray]) -> list[np.ndarray]:
    return [x - x.mean(axis=0, dtype=float).astype(x.dtype) for x in speakers if len(x)]


def prior_of(speakers: list[Float[np.ndarray, "frames dims"]]) -> NormalizerPrior:
    """The prior of frames that are `centred`."""
    if not sum(map(len, speakers)):
        raise InputError("there are no frames to learn a prior from; give at least one")
    x = np.concatenate(speakers)
    # A sample of one size compiles once for all corpora.
    sample = _evenly(x, _SAMPLE)
    deviation = np.where(sample.std(axis=0) > 0, sample.std(axis=0), 1)
    components = _COMPONENTS if len(x) >= _COMPONENTS * _FRAMES_PER_COMPONENT else 1
    gmm = _mixture((sample / deviation).astype(np.float32), components)
    weights, means, variances = (leaf[0] for leaf in jax.device_get(gmm))
    fields = _points(sample), weights, means * deviation, variances * deviation**2
    return NormalizerPrior._make(fields)


def placed_points(
    prior: NormalizerPrior, groups: Iterable[tuple[np.ndarray, np.ndarray | None]]
) -> Float[np.ndarray, "groups points dims"]:
    """The prior's points for each group of frames and their weights, as `with_prior` has them.

    A long group's place is found from some of its frames, so that one small program serves all.
    """
    samples = []
    for x, weights in groups:
        weights = np.ones(len(x), x.dtype) if weights is None else weights.astype(x.dtype)
        real = np.flatnonzero(weights) if weights.any() else np.arange(len(x))
        if len(real) > _PLACING_FRAMES:
            real = _evenly(real[_by_value(x[real])], _PLACING_FRAMES)
        samples.append((x[real], weights[real]))
    return np.stack(map_padded(_placed, samples, shared=prior, least=_PLACING_FRAMES))


def points_for(prior: NormalizerPrior, x: Array, mask: Array) -> Float[Array, "points dims"]:
    """One group's `placed_points`, as a pure function."""
    real, slots = mask.sum(), jnp.arange(_PLACING_FRAMES)
    count = jnp.clip(real, 1, _PLACING_FRAMES)
    ranks = slots * (real // count) + slots * (real % count) // count
    top, less_bottom = (jnp.max(one, 0, where=mask[:, None], initial=-jnp.inf) for one in (x, -x))
    order = rank_column(x[:, jnp.argmax(top + less_bottom)], mask).frame
    return _placed(prior, (x[order[ranks]], slots < real))


def _by_value(x: Float[np.ndarray, "frames dims"]) -> np.ndarray:
    """The frames in the order of their widest dimension, whatever that of their utterances."""
    return np.argsort(x[:, np.ptp(x, axis=0).argmax()], kind="stable")


def _placed(prior: NormalizerPrior, sample: tuple[Array, Array], *_: object) -> Array:
    return placement(prior, *masked(*sample)).invert(prior.points)


def _mixture(z: Float[np.ndarray, "frames dims"], components: int) -> Gmm:
    """Plain EM from some of the frames, as `fit_gmm` would take seconds to compile."""
    means = _evenly(z[np.argsort(z[:, 0], kind="stable")], 2 * components)[None, 1::2]
    gmm = Gmm._make((np.full((1, components), 1 / components, "f"), means, np.ones_like(means)))
    return compiled(_improved)(gmm, z)


def _improved(start: Gmm, z: Float[Array, "frames dims"]) -> Gmm:
    def step(_: int, gmm: Gmm) -> Gmm:
        table = coefficients(gmm, jnp.zeros_like(gmm.means[:, :1]))[0]

        def of_block(weights: Array, block: Array) -> tuple[Array, ...]:
            return mixture_moments(table, block, weights)

        count, first, second, total = sum_blocks(of_block, jnp.ones(len(z), z.dtype), z)
        moments = recentre(Moments(count[None], first[None], second[None], total), gmm.means)
        better = unchecked(em_update)(gmm, moments)
        return better._replace(variances=jnp.maximum(better.variances, _VARIANCE_FLOOR))

    return jax.lax.fori_loop(0, _STEPS, step, start)


def _evenly(x: np.ndarray, count: int) -> np.ndarray:
    return x[np.arange(count) * len(x) // count]


def _points(x: Float[np.ndarray, "frames dims"]) -> Float[np.ndarray, "points dims"]:
    """Some frames, with each value replaced by the mean of its share of the column's values."""
    shares = np.sort(x, axis=0).reshape(_POINTS, -1, x.shape[1]).mean(axis=1)
    ranks = _evenly(x, _POINTS).argsort(axis=0, kind="stable").argsort(axis=0)
    return np.take_along_axis(shares, ranks, axis=0)
