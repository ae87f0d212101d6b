"""scikit-learn transformers for the normalizers, LDA and MLLT. Each row of `X` is a frame.

`speakers`, a label for each frame, is metadata: to pass it through a `Pipeline`, enable
scikit-learn's metadata routing.
"""

from __future__ import annotations  # so that `help` prints ArrayLike by its name

from typing import ClassVar, Literal, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

try:
    from sklearn.base import (
        BaseEstimator,
        ClassNamePrefixFeaturesOutMixin,
        OneToOneFeatureMixin,
        TransformerMixin,
    )
    from sklearn.utils import Tags
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("jaxnorm.sklearn needs: pip install 'jaxnorm[sklearn]'") from error

from jaxnorm.drivers import normalizers
from jaxnorm.drivers.estimation import check_lda, total_lda, total_mllt, warn_backed_off
from jaxnorm.errors import InputError
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.normalize.methods import find_method
from jaxnorm.transforms.affine import Affine
from jaxnorm.transforms.lda import estimate_lda
from jaxnorm.transforms.mllt import estimate_mllt

_FLOATS = (np.float32, np.float64)
# As a share of the variance of all frames.
_VARIANCE_FLOOR = 1e-3


class _Transformer(TransformerMixin, BaseEstimator):
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float32"]  # float64 too, if JAX is set to
        return tags

    def _new_frames(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, dtype=_FLOATS, reset=False)


class FeatureNormalizer(OneToOneFeatureMixin, _Transformer):
    """Any normalizer by name, with the options of `normalize_utterances`.

    `transform(X)` applies the map fitted on the training frames, `normalizer_`.
    `transform(X, speakers)` normalizes each speaker by its own frames instead. "heq", "transport"
    and "sliding-mvn" always do so, and without `speakers` take `X` for one speaker; the first two
    map to the training frames.

    Attributes:
        normalizer_: the map fitted on the training frames, or None if the method keeps none.
        reference_: what "heq" and "transport" map to, or None.

    Examples:
        >>> from jaxnorm.sklearn import FeatureNormalizer
        >>> x = [[1.0], [3.0], [10.0], [20.0]]
        >>> print(FeatureNormalizer("cmn").fit_transform(x, speakers=["a", "a", "b", "b"]).ravel())
        [-1.  1. -5.  5.]
    """

    __metadata_request__fit: ClassVar = {"speakers": True}
    __metadata_request__transform: ClassVar = {"speakers": True}

    def __init__(
        self, method: str = "mvn", *, components: int = 2, steps: int = 5, window: int = 600
    ) -> None:
        self.method, self.components, self.steps, self.window = method, components, steps, window

    def fit(
        self, X: ArrayLike, y: ArrayLike | None = None, speakers: ArrayLike | None = None
    ) -> Self:
        """Fit on all frames pooled, whoever their `speakers` are."""
        form, frames = find_method(self.method), [validate_data(self, X, dtype=_FLOATS)]
        self.reference_ = normalizers.fit_reference(frames, self.method)
        self.normalizer_ = None
        if form.fit and not form.fit_reference:
            self.normalizer_ = normalizers.fit_normalizer(
                frames, self.method, components=self.components, steps=self.steps
            )
        return self

    def transform(self, X: ArrayLike, speakers: ArrayLike | None = None) -> np.ndarray:
        x = self._new_frames(X)
        if speakers is None and self.normalizer_ is not None:
            return normalizers.apply_normalizer(self.normalizer_, [x])[0]
        rows = _rows_by_label(speakers, len(x))
        by_speaker = [x[one] for one in rows]
        parts = normalizers.normalize_utterances(
            by_speaker, reference=self.reference_, **self.get_params()
        )
        return np.concatenate(parts)[np.argsort(np.concatenate(rows))]

    def fit_transform(
        self, X: ArrayLike, y: ArrayLike | None = None, speakers: ArrayLike | None = None
    ) -> np.ndarray:
        return self.fit(X).transform(X, speakers)

    def inverse_transform(self, X: ArrayLike) -> np.ndarray:
        """Undo `transform(X)` without speakers."""
        check_is_fitted(self)
        if self.normalizer_ is None:
            raise InputError(f"{self.method} keeps no map from the data it normalized to invert")
        y = check_array(X, dtype=_FLOATS)
        if y.shape[1] != self.n_features_in_:
            raise InputError(f"X has {y.shape[1]} features, but {self.n_features_in_} were fitted")
        return np.array(self.normalizer_.invert(y))


class _Linear(ClassNamePrefixFeaturesOutMixin, _Transformer):
    """A matrix `components_`, estimated from frames and their classes `y`."""

    components_: np.ndarray

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def _labelled_frames(self, X: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        x, classes = validate_data(self, X, y, dtype=_FLOATS, ensure_min_samples=2)
        check_classification_targets(classes)
        self.classes_, labels = np.unique(classes, return_inverse=True)
        return x, labels

    def transform(self, X: ArrayLike) -> np.ndarray:
        return self._new_frames(X) @ self.components_.T


class LDA(_Linear):
    """Project to `n_components` dimensions, by default as many as the classes allow.

    `shrinkage`, a share from 0 to 1 or "auto", is that of `estimate_lda`. If `centred`, the mean of
    the training frames is subtracted first. Use both for few vectors a class and cosine scoring.

    Attributes:
        components_: the projection, as `[n_components, features]`.
        classes_: the distinct labels.
        mean_: the mean of the training frames.
        lda_: the eigenvalues and the scatter, which `speakers` splits into its three terms.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm.sklearn import LDA
        >>> labels = np.arange(9000) % 2
        >>> x = np.random.default_rng(0).normal(size=(9000, 2)) + np.outer(labels, [6, 0])
        >>> print(np.round(abs(LDA().fit(x, labels).components_), 1))
        [[1. 0.]]
    """

    __metadata_request__fit: ClassVar = {"speakers": True}

    # For an object that was pickled before it had these.
    shrinkage: float | Literal["auto"] | None = None
    centred = False

    def __init__(
        self,
        n_components: int | None = None,
        *,
        shrinkage: float | Literal["auto"] | None = None,
        centred: bool = False,
    ) -> None:
        self.n_components, self.shrinkage, self.centred = n_components, shrinkage, centred

    def fit(self, X: ArrayLike, y: ArrayLike, speakers: ArrayLike | None = None) -> Self:
        x, labels = self._labelled_frames(X, y)
        by_speaker = [(x[rows], labels[rows], None) for rows in _rows_by_label(speakers, len(x))]
        most = min(x.shape[1], len(self.classes_) - 1)
        dims = most if self.n_components is None else self.n_components
        stats = total_lda(by_speaker, len(self.classes_))
        self.lda_ = jax.device_get(estimate_lda(stats, dims, shrinkage=self.shrinkage or 0.0))
        check_lda(self.lda_)
        self.components_ = np.asarray(self.lda_.transform.matrix)
        self.mean_ = x.mean(axis=0, dtype=np.float64).astype(self.components_.dtype)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        x = self._new_frames(X)
        return (x - self.mean_ if self.centred else x) @ self.components_.T


class MLLT(_Linear):
    """The square matrix under which one diagonal Gaussian for each class fits best.

    Each of `iterations` estimates the Gaussians and then the matrix.

    Attributes:
        components_: the matrix.
        classes_: the distinct labels.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm.sklearn import MLLT
        >>> x = np.random.default_rng(0).normal(size=(9000, 2)) @ [[1, 1], [0, 1]]
        >>> y = MLLT().fit_transform(x, np.arange(9000) % 2)
        >>> print(f"{np.corrcoef(x.T)[0, 1]:.1f} {abs(np.corrcoef(y.T)[0, 1]):.1f}")
        0.7 0.0
    """

    def __init__(self, iterations: int = 20) -> None:
        self.iterations = iterations

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        x, labels = self._labelled_frames(X, y)
        if self.iterations < 1:
            raise InputError(f"iterations is {self.iterations}; it must be at least 1")
        total = Affine.identity(x.shape[1])
        for _ in range(self.iterations):
            z = (x - x.mean(axis=0)) @ np.asarray(total.matrix).T
            estimate = estimate_mllt(total_mllt(_class_gaussians(z, labels), [(z, labels, None)]))
            total = total.then(estimate.transform)
        warn_backed_off(estimate, ["the training frames"], method="MLLT")
        self.components_ = np.array(total.matrix)
        return self


def _class_gaussians(x: np.ndarray, labels: np.ndarray) -> Gmm:
    classes = [x[rows] for rows in _rows_by_label(labels, len(x))]
    overall = x.var(axis=0)
    floor = _VARIANCE_FLOOR * np.where(overall > 0, overall, 1)
    means = np.array([[frames.mean(axis=0)] for frames in classes])
    variances = np.array([[np.maximum(frames.var(axis=0), floor)] for frames in classes])
    return Gmm(*jax.device_put((np.ones((len(classes), 1), x.dtype), means, variances)))


def _rows_by_label(speakers: ArrayLike | None, frames: int) -> list[np.ndarray]:
    labels = np.zeros(frames) if speakers is None else np.asarray(speakers)
    if labels.shape != (frames,):
        raise InputError(f"speakers has shape {labels.shape}; give one for each of {frames} frames")
    counts = np.unique(labels, return_counts=True)[1]
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(counts)[:-1])
