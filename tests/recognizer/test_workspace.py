"""Features made inside kernels, and EM that stays on the device."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnorm
from jaxnorm.corpus.arrays import feature_utterances
from jaxnorm.io.tables.given_features import GivenFeatures
from jaxnorm.parallel.compiling import compiled
from jaxnorm.parallel.sizes import batch_size, scale_for
from jaxnorm.recognizer.front import stacked
from jaxnorm.recognizer.front.chain import FrontEnd
from jaxnorm.recognizer.front.speaker_transforms import TransformStep
from jaxnorm.recognizer.methods.context import DeltasStep, SpliceStep
from jaxnorm.recognizer.methods.linear import LinearStep
from jaxnorm.recognizer.statistics.moments import sort_runs, sum_runs
from jaxnorm.recognizer.training.em import maximize
from jaxnorm.search.labels import Labels

pytestmark = pytest.mark.filterwarnings("ignore:no frames")

random = np.random.default_rng(0)
FEATURES = [random.normal(size=(frames, 3)).astype("f") for frames in (1, 700, 0, 9000, 5)]
SPEAKERS = [0, 1, 0, 0, 1]


def affine(*shape):
    return jaxnorm.Affine(*(random.normal(size=own).astype("f") for own in (shape, shape[:-1])))


def workspace():
    utterances = feature_utterances({str(key): x for key, x in enumerate(FEATURES)})
    pairs = zip(utterances, SPEAKERS, strict=True)
    return jaxnorm.Workspace(jaxnorm.Speech([replace(u, speaker=str(s)) for u, s in pairs]))


def spliced(x):
    near = np.clip(np.arange(len(x))[:, None] + [-1, 0, 1], 0, len(x) - 1)
    return x[near].reshape(len(x), 3 * x.shape[1])


@pytest.mark.parametrize("on_disk", [False, True])
def test_folded_steps_give_what_each_would_in_turn(on_disk, monkeypatch):
    if on_disk:
        monkeypatch.setattr(stacked, "_memory", lambda: 0)
        monkeypatch.setattr(stacked, "_SELDOM_BYTES", 0)
    own, shared = affine(2, 3, 3), affine(4, 9)
    steps = TransformStep(transforms=own), SpliceStep(1), LinearStep(shared), SpliceStep(1)
    front = FrontEnd(GivenFeatures(3, 10.0), 0, steps)
    pairs = zip(FEATURES, SPEAKERS, strict=True)
    moved = (x @ own.matrix[speaker].T + own.bias[speaker] for x, speaker in pairs)
    expected = [spliced(spliced(x) @ shared.matrix.T + shared.bias) for x in moved]
    work = workspace()
    for ours, theirs in zip(work.by_speaker(front), work.speech.pooled(expected), strict=True):
        assert_allclose(ours, theirs, atol=1e-4)
    for ours, theirs in zip(work.features(front), expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-4)


def test_deltas_are_those_of_the_pure_function():
    found = workspace().features(FrontEnd(GivenFeatures(3, 10.0), 0, (DeltasStep(2),)))
    assert_allclose(found[1], jaxnorm.add_deltas(FEATURES[1]), atol=1e-5)


def test_nothing_crosses_between_host_and_device_in_an_em_step():
    x, states = FEATURES[3], random.integers(4, size=9000)
    gmm = jaxnorm.Gmm(np.full((4, 2), 0.5, "f"), x[:8].reshape(4, 2, 3), np.ones((4, 2, 3), "f"))
    runs = sort_runs(jax.device_put(x), Labels.of(states, np.arange(4)), rows=16)
    placed, smoothing = jax.device_put((gmm, np.float32(0)))
    # The guard of a `with` block would not reach the threads.
    jax.config.update("jax_transfer_guard", "disallow_explicit")
    try:
        with pytest.raises(jax.errors.JaxRuntimeError, match="transfer"):
            sum_runs(gmm, runs)
        new = compiled(maximize)(placed, sum_runs(placed, runs), smoothing)
    finally:
        jax.config.update("jax_transfer_guard", "allow")
    expected = jaxnorm.em_update(gmm, jaxnorm.accumulate_moments(gmm, x, states))
    assert_allclose(new.means, expected.means, atol=1e-4)


def test_batches_follow_the_device_unless_overridden(monkeypatch):
    assert [scale_for("gpu", gigabytes * 2**30) for gigabytes in (0, 12, 80)] == [4, 8, 32]
    assert scale_for("cpu", 2**40) == 1
    monkeypatch.setenv("JAXNORM_BATCH_SCALE", "0.25")
    assert (batch_size(64), batch_size(1)) == (16, 1)
    monkeypatch.setenv("JAXNORM_BATCH_SCALE", "big")
    with pytest.raises(jaxnorm.InputError, match="JAXNORM_BATCH_SCALE is 'big'"):
        batch_size(1)
