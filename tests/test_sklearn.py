import pickle

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from jaxnorm.errors import InputError
from jaxnorm.sklearn import LDA, MLLT, FeatureNormalizer
from scripts.verification import equal_error_rate

RANDOM = np.random.default_rng(0)
MIXING = RANDOM.normal(size=(4, 4))
CLASSES, SPEAKERS = RANDOM.integers(5, size=(2, 3000))
SOURCES = RANDOM.normal(
    3 * RANDOM.normal(size=(5, 4))[CLASSES], RANDOM.lognormal(0, 0.7, (5, 4))[CLASSES]
)
X = SOURCES @ MIXING.T


def test_mvn_is_the_standard_scaler_and_inverts():
    ours, peer = FeatureNormalizer("mvn").fit(X[:100]), StandardScaler().fit(X[:100])
    assert_allclose(ours.transform(X), peer.transform(X), atol=1e-5)
    assert_allclose(ours.inverse_transform(peer.transform(X)), X, atol=1e-4)


def test_interleaved_speakers_are_normalized_apart():
    y = FeatureNormalizer("mvn").fit_transform(X, speakers=SPEAKERS)
    for speaker in range(5):
        assert_allclose(y[speaker == SPEAKERS], stats.zscore(X[speaker == SPEAKERS]), atol=1e-5)
    with pytest.raises(InputError, match="each of 3000 frames"):
        FeatureNormalizer().fit_transform(X, speakers=[0, 1])


@pytest.mark.slow
def test_equalization_brings_new_data_back_to_the_training_frames():
    assert np.abs(FeatureNormalizer("heq").fit(X).transform(X**3) - X).mean() < 0.02


def test_lda_spans_the_subspace_of_scikit_learn():
    ours = LDA(2).fit(X, np.array(list("abcde"))[CLASSES])
    peer = LinearDiscriminantAnalysis().fit(X, CLASSES)
    assert linalg.subspace_angles(ours.components_.T, peer.scalings_[:, :2]).max() < 1e-3
    assert list(ours.get_feature_names_out()) == ["lda0", "lda1"]


@pytest.mark.slow
def test_mllt_unmixes_planted_sources():
    unmixed = np.sort(np.abs(MLLT().fit(X, CLASSES).components_ @ MIXING * SOURCES.std(0)), axis=1)
    assert (unmixed[:, -2] < 0.1 * unmixed[:, -1]).all()


def test_a_pipeline_routes_speakers_clones_and_pickles():
    shifted = X + 30 * SPEAKERS[:, None] * [1, -1, 2, 0]
    steps = make_pipeline(FeatureNormalizer("mvn"), LDA(), MLLT(), GaussianNB())
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = sklearn.clone(steps).fit(shifted, CLASSES, speakers=SPEAKERS)
        guesses = pipeline.predict(shifted - 500, speakers=SPEAKERS)
        restored = pickle.loads(pickle.dumps(pipeline))
        assert_array_equal(restored.predict(shifted - 500, speakers=SPEAKERS), guesses)
    assert (guesses == CLASSES).mean() > GaussianNB().fit(X, CLASSES).score(X, CLASSES)


def few_vectors_a_speaker(random, speakers, basis):
    """Three synthetic vectors a speaker, far from zero, of which ten dimensions tell who it is."""
    labels = np.arange(3 * speakers) // 3
    voices = random.normal(size=(speakers, 10))[labels] @ basis[:10]
    return 5 + 0.5 * voices + random.normal(size=(len(labels), len(basis))), labels


def test_a_share_of_shrinkage_gives_the_directions_of_scikit_learn():
    x, labels = few_vectors_a_speaker(np.random.default_rng(1), 20, RANDOM.normal(size=(30, 30)))
    ours = LDA(5, shrinkage=0.3, centred=True).fit(x, labels)
    peer = LinearDiscriminantAnalysis(solver="eigen", shrinkage=0.3).fit(x, labels)
    assert_allclose(np.abs(ours.components_), np.abs(peer.scalings_.T[:5]), atol=1e-3)
    assert_allclose(ours.transform(x).mean(axis=0), 0, atol=1e-4)


def test_automatic_shrinkage_verifies_speakers_as_well_as_that_of_scikit_learn():
    random = np.random.default_rng(2)
    basis = random.normal(size=(60, 60)) / 3
    train, (x, labels) = (few_vectors_a_speaker(random, count, basis) for count in (40, 200))
    plain, shrunk = (LDA(20, shrinkage=s, centred=True).fit(*train) for s in (None, "auto"))
    peer = LinearDiscriminantAnalysis(solver="eigen", shrinkage="auto").fit(*train)
    theirs = equal_error_rate((x - train[0].mean(axis=0)) @ peer.scalings_[:, :20], labels)
    ours, unshrunk = (equal_error_rate(lda.transform(x), labels) for lda in (shrunk, plain))
    assert ours <= theirs + 0.005 and ours < 0.8 * unshrunk
    with pytest.raises(InputError, match="shrinkage is 'oas', but must be one number or 'auto'"):
        LDA(shrinkage="oas").fit(*train)
