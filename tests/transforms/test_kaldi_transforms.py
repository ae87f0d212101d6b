import numpy as np
import pytest
from scipy.linalg import subspace_angles

from jaxnorm.drivers.estimation import estimate_speakers, total_lda, total_mllt
from jaxnorm.io.tables.reading import open_matrices
from jaxnorm.io.trained.kaldi_model import read_kaldi_model
from jaxnorm.transforms.lda import estimate_lda
from jaxnorm.transforms.mllt import estimate_mllt


def read(path):
    with open_matrices(path) as collection:
        return {key: np.array(load()) for key, load in collection.loaders.items()}


@pytest.fixture(scope="module")
def model(parity):
    return read_kaldi_model(parity / "final.mdl")


@pytest.fixture(scope="module")
def keys(parity):
    """Each speaker's utterances."""
    groups = {}
    for line in (parity / "utt2spk").read_text().splitlines():
        groups.setdefault(line.split()[1], []).append(line.split()[0])
    return groups


@pytest.fixture(scope="module")
def speakers(parity, model, keys):
    features, ids = read(parity / "feats.ark"), read(parity / "ali.ark")
    return [
        (
            np.concatenate([features[key] for key in own]),
            model.pdf_of_transition[np.concatenate([ids[key] for key in own])],
            None,
        )
        for own in keys.values()
    ]


def test_log_likelihoods(parity, model):
    ((key, expected),) = read(parity / "loglikes.ark").items()
    ours = model.gmm.log_likelihoods(read(parity / "feats.ark")[key])
    np.testing.assert_allclose(ours, expected, rtol=1e-5)


@pytest.mark.slow
def test_fmllr_matrices_and_gain(parity, model, keys, speakers):
    estimate, expected = estimate_speakers(model.gmm, speakers), read(parity / "fmllr.ark")
    assert estimate.transform.matrix.dtype == np.float32
    for name, matrix, bias in zip(keys, *estimate.transform, strict=True):
        np.testing.assert_allclose(np.column_stack([matrix, bias]), expected[name], atol=1e-3)
    assert np.average(estimate.gain, weights=estimate.count) == pytest.approx(4.5395, abs=1e-3)


@pytest.mark.slow
def test_mllt_matrix_and_gain(parity, model, speakers):
    estimate = estimate_mllt(total_mllt(model.gmm, speakers))
    assert estimate.gain == pytest.approx(2.57936, abs=1e-4)
    (expected,) = read(parity / "mllt.mat").values()
    np.testing.assert_allclose(estimate.transform.matrix, expected, atol=1e-3)


def test_lda_eigenvalues_and_subspace(parity, model, keys, speakers):
    cepstra, spliced = read(parity / "mfcc.ark"), []
    for own, (_, states, _) in zip(keys.values(), speakers, strict=True):
        mean = np.concatenate([cepstra[key] for key in own]).mean(axis=0)
        padded = [np.pad(cepstra[key] - mean, ((4, 4), (0, 0)), "edge") for key in own]
        x = [np.hstack([c[i : len(c) - 8 + i] for i in range(9)]) for c in padded]
        spliced.append((np.concatenate(x), states, None))
    lda = estimate_lda(total_lda(spliced, len(model.gmm.weights)), 40)
    np.testing.assert_allclose(lda.eigenvalues[:3] - 1, [5.36941, 4.13233, 2.58626], rtol=1e-4)
    (expected,) = read(parity / "lda.mat").values()
    assert subspace_angles(np.asarray(lda.transform.matrix).T, expected.T).max() < 1e-2
    assert lda.floored == 0
