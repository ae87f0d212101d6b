import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import subspace_angles
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from jaxnorm.drivers.estimation import check_lda, total_lda
from jaxnorm.errors import DataWarning, InputError
from jaxnorm.transforms.lda import accumulate_lda, estimate_lda

CLASSES, DIMS = 6, 5


def speakers_of(seed, *, variation=1.0, frames=300):
    random = np.random.default_rng(seed)
    centres = random.normal(size=(CLASSES, DIMS))
    mixing = np.eye(DIMS) + random.normal(0, 0.15, (DIMS, DIMS))
    speakers = []
    for _ in range(4):
        labels = random.integers(CLASSES, size=frames)
        own = centres + variation * random.normal(size=centres.shape)
        x = (own[labels] + random.normal(size=(frames, DIMS))) @ mixing
        speakers.append((x.astype(np.float32), labels, None))
    return speakers


def test_scatter_splits_as_eq_2_and_the_projection_is_scikit_learns():
    speakers = [(x + 500, y, w) for x, y, w in speakers_of(0, frames=5000)]
    lda = estimate_lda(total_lda(speakers, CLASSES), 2)
    x, labels = (np.concatenate([own[i] for own in speakers]).astype(float) for i in (0, 1))
    owners = np.repeat(np.arange(4), 5000)

    def means(groups):
        _, index = np.unique(groups, return_inverse=True)
        return np.array([x[index == i].mean(axis=0) for i in range(index.max() + 1)])[index]

    by_speaker, by_class = means(labels * 4 + owners), means(labels)
    parts = (x - by_speaker, by_speaker - by_class, by_class - x.mean(axis=0))
    ours = (lda.within_speaker, lda.between_speaker, lda.between_class)
    np.testing.assert_allclose(ours, [part.T @ part / len(x) for part in parts], atol=1e-4)
    theirs = LinearDiscriminantAnalysis(solver="eigen").fit(x, labels).scalings_[:, :2]
    assert subspace_angles(np.asarray(lda.transform.matrix).T, theirs).max() < 1e-3
    projected = (x - by_class) @ np.asarray(lda.transform.matrix).T
    np.testing.assert_allclose(np.cov(projected.T), np.eye(2), atol=1e-3)


@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32 - 1), st.floats(0, 3))
def test_ideal_normalization_raises_the_objective_as_eq_5_says(seed, variation):
    speakers = speakers_of(seed, variation=variation)
    stats = [accumulate_lda(x, labels, classes=CLASSES) for x, labels, _ in speakers]
    lda = jax.device_get(estimate_lda(jax.tree.map(lambda *s: np.sum(s, axis=0), *stats), 2))
    assert np.prod(lda.normalized_eigenvalues) > np.prod(lda.eigenvalues)
    assert np.all(lda.normalized_eigenvalues >= lda.eigenvalues - 1e-5)


def test_singular_scatter_is_floored_and_reported():
    speakers = speakers_of(1)
    for x, _, _ in speakers:
        x[:, 3], x[:, 4] = x[:, 0] - x[:, 1], 7.0
    lda = estimate_lda(total_lda(speakers, CLASSES), 2)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(lda))
    with pytest.warns(DataWarning, match="2 of 5 directions"):
        check_lda(lda)
    x, labels = (np.concatenate([own[i] for own in speakers]) for i in (0, 1))
    theirs = LinearDiscriminantAnalysis(n_components=2).fit_transform(x[:, :3], labels)
    ours = np.asarray(lda.transform.apply(x))
    assert subspace_angles(ours - ours.mean(axis=0), theirs).max() < 1e-2


def test_empty_classes_are_left_out_and_too_many_dimensions_refused():
    speakers = speakers_of(2)
    three = estimate_lda(total_lda([(x, y, y < 3) for x, y, _ in speakers], CLASSES), 2)
    check_lda(three)
    assert three.classes == 3
    np.testing.assert_allclose(three.eigenvalues[2:], 1, atol=1e-4)
    stats = total_lda([(x, y, y < 2) for x, y, _ in speakers], CLASSES)
    with pytest.raises(InputError, match="only 2 classes"):
        check_lda(estimate_lda(stats, 2))
    with pytest.raises(InputError, match="6 dimensions from 5 dimensions and 6 classes"):
        estimate_lda(stats, 6)


def test_it_keeps_the_methods_of_a_jitted_function():
    stats = accumulate_lda(np.eye(6, 3, dtype=np.float32), np.arange(6) % 3, classes=3)
    assert estimate_lda.eval_shape(stats, 2).transform.matrix.shape == (2, 3)
    assert "func" in estimate_lda.lower(stats, dims=2).as_text()
