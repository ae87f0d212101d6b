"""The losses and the steps that adapt one layer of a network."""

import jax
import numpy as np
import optax
import pytest
import scipy
from numpy.testing import assert_allclose

import jaxnorm
from jaxnorm.transforms.layer import mismatch

RANDOM = np.random.default_rng(0)
HEAD = RANDOM.normal(size=(6, 4)).astype("f")
CLEAN = (RANDOM.normal(size=(5, 200, 6)) * np.arange(1, 7) + 3).astype("f")
UNITS = jaxnorm.fit_mvn(np.concatenate(CLEAN))


def test_suta_loss_is_entropy_and_confusion():
    logits = 4 * RANDOM.normal(size=(30, 4))
    p = scipy.special.softmax(logits / 2.5, axis=1)
    entropy = scipy.stats.entropy(p[logits.argmax(axis=1) != 2], axis=1).mean()
    confusion = p.T @ p / (p.T @ p).sum(axis=1, keepdims=True)
    wanted = 0.3 * entropy + 0.7 * (confusion.sum() - confusion.trace()) / 4
    assert jaxnorm.suta_loss(logits, blank=2) == pytest.approx(wanted, rel=1e-5)


def test_teacher_loss_is_the_divergence():
    ours, theirs = 4 * RANDOM.normal(size=(2, 30, 4))
    p, q = scipy.special.softmax(np.stack([ours, theirs]) / 2.5, axis=2)
    wanted = scipy.stats.entropy(q, p, axis=1).mean()
    assert jaxnorm.teacher_loss(ours, theirs) == pytest.approx(wanted, rel=1e-5)


def test_frames_that_are_all_blank_give_a_finite_gradient():
    logits = np.tile(np.float32([500, 0, 0]), (9, 1))
    assert np.isfinite(jax.grad(jaxnorm.suta_loss)(logits)).all()


def test_the_steps_are_adams_on_a_scale_and_a_bias():
    def loss(y):
        return jaxnorm.suta_loss(y @ HEAD)

    def moved(parameters, x):
        scale, bias = parameters
        return x + scale[None] * (x - UNITS.mean[None]) + (bias * UNITS.scale)[None]

    adam, parameters = optax.adam(0.02), np.zeros((2, 6), "f")
    state, slope = adam.init(parameters), jax.jit(jax.grad(lambda p, x: loss(moved(p, x))))
    for x in [*CLEAN, *CLEAN]:
        updates, state = adam.update(slope(parameters, x), state)
        parameters = parameters + updates
    found = jaxnorm.refine_layer(loss, UNITS, CLEAN).apply(CLEAN[0])
    assert_allclose(found, moved(parameters, CLEAN[0]), atol=1e-3)


def test_a_full_transform_undoes_a_planted_mixing_at_each_mapped_rate():
    heard = CLEAN @ (np.eye(6) + 0.05 * RANDOM.normal(size=(6, 6))).astype("f") + 0.5

    def loss(y, teacher):
        return jaxnorm.teacher_loss(y @ HEAD, teacher)

    def loss_after(rate):
        options = {"full": True, "rate": rate, "epochs": 60}
        transform = jaxnorm.refine_layer(loss, UNITS, heard, CLEAN @ HEAD, **options)
        return loss(transform.apply(heard[0]), CLEAN[0] @ HEAD)

    before, after = jax.jit(jax.vmap(loss_after))(np.float32([0, 0.01]))
    assert after < before / 50


def test_mismatch_is_how_far_mvn_moves_the_frames():
    x = 2 * CLEAN[0] - 1
    moved = (UNITS.invert(jaxnorm.mvn(x)) - x) / UNITS.scale[None]
    assert_allclose(mismatch(UNITS, x, np.ones(len(x))), np.mean(moved**2), rtol=1e-4)


@pytest.mark.parametrize("method", ["mvn", "gaussianize", "double-gaussian"])
def test_a_normalizer_maps_to_its_fitted_form_as_a_reference(method):
    reference = jaxnorm.fit_normalizer(list(CLEAN), method)
    (y,) = jaxnorm.normalize_utterances([5 * CLEAN[0] - 20], method, reference=reference)
    assert_allclose(y.mean(axis=0), UNITS.mean, atol=0.1)
    assert_allclose(y.std(axis=0), UNITS.scale, rtol=0.05)
