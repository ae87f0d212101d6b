"""Causal fMLLR, against a loop over the batch functions and a planted transform."""

import re

import jax
import numpy as np
import pytest

import jaxnorm
from jaxnorm import Affine, FmllrBasis, Gmm, InputError, Status, TransformPrior, online_fmllr

FRAMES, DIMS, PERIOD, CHUNK = 130, 4, 20, 7

STEPS = np.random.default_rng(0).normal(0, 0.1, (6, DIMS, DIMS + 1)).astype("f")
ORIGIN, CURVATURE = np.ones(DIMS, "f"), np.tile(np.eye(DIMS + 1, dtype="f"), (DIMS, 1, 1))
PRIOR, BASIS = TransformPrior(ORIGIN, STEPS[0], STEPS[1:], CURVATURE), FmllrBasis(ORIGIN, STEPS)
KINDS = {
    "none": (None, jaxnorm.estimate_fmllr),
    "prior": (PRIOR, lambda stats: jaxnorm.estimate_with_prior(stats, PRIOR)),
    "basis": (BASIS, lambda stats: jaxnorm.estimate_basis_fmllr(stats, BASIS)),
}


@pytest.fixture
def speech(gmm, draw, planted, random):
    x, states = draw(gmm, FRAMES)
    return x @ planted[0].T + planted[1], states, random.uniform(0.5, 2, FRAMES).astype("f")


def scattered(speech, seed, slots=30 * CHUNK):
    """The frames at random places among padding, and those places."""
    places = np.sort(np.random.default_rng(seed).choice(slots, FRAMES, replace=False))
    padded = np.full((slots, DIMS), np.nan, "f"), np.full(slots, 99, "i"), np.zeros(slots, "f")
    for whole, real in zip(padded, speech, strict=True):
        whole[places] = real
    return *padded, places


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_each_period_is_transformed_by_the_estimate_from_those_before(kind, gmm, speech):
    prior, estimate = KINDS[kind]
    online = online_fmllr(gmm, prior, period=PERIOD)
    state, y = online.update(online.init(), *speech)
    x, states, weights = speech
    stats = jaxnorm.accumulate_fmllr(gmm, x, states, 0 * weights, current=Affine.identity(DIMS))
    for period in range(FRAMES // PERIOD + 1):
        own, transform = np.arange(FRAMES) // PERIOD == period, estimate(stats).transform
        np.testing.assert_allclose(y[own], transform.apply(x)[own], atol=2e-3)
        stats += jaxnorm.accumulate_fmllr(gmm, x, states, own * weights, current=transform)
    np.testing.assert_allclose(state.transform.to_matrix(), transform.to_matrix(), atol=1e-3)
    assert abs(y - x).max() > 0.1


@pytest.mark.slow
def test_cutting_padding_saving_and_the_form_of_labels_change_nothing(gmm, speech, tmp_path):
    online = online_fmllr(gmm, period=PERIOD)
    final, whole = online.update(online.init(), *speech)
    *padded, places = scattered(speech, 1)
    state, pieces, start, sizes = online.init(), [], 0, np.random.default_rng(2)
    while start < len(padded[0]):
        size = sizes.choice([0, 1, CHUNK]) if start + CHUNK <= len(padded[0]) else 1
        x, states, weights = (part[start : start + size] for part in padded)
        if size == CHUNK:
            states = (states[:, None] == np.arange(len(gmm.weights))).astype("f")
        state, y = online.update(state, x, states, weights)
        jaxnorm.save(tmp_path / "state", state)
        state, start = jaxnorm.load(tmp_path / "state"), start + size
        pieces.append(y)
    y = np.concatenate(pieces)
    np.testing.assert_allclose(y[places], whole, atol=2e-6, equal_nan=False)
    assert not y[padded[2] == 0].any()
    np.testing.assert_allclose(state.transform.matrix, final.transform.matrix, atol=1e-6)


def test_no_output_depends_on_a_later_frame_or_on_its_own_label(gmm, speech):
    online, (x, states, weights) = online_fmllr(gmm, period=PERIOD), speech
    _, y = online.update(online.init(), *speech)
    for cut in (PERIOD, 3 * PERIOD + 1):
        others = (
            np.concatenate([x[:cut], -x[cut:]]),
            np.where(np.arange(FRAMES) < cut - 1, states, 0),
        )
        _, changed = online.update(online.init(), *others, weights)
        np.testing.assert_array_equal(changed[:cut], y[:cut])


def test_silence_is_transformed_but_teaches_nothing(gmm, speech):
    online, (x, states, weights) = online_fmllr(gmm, period=PERIOD), speech
    state, _ = online.update(online.init(), *speech)
    for silent in (states, 0 * weights), (0 * states - 1, weights):
        after, y = online.update(state, x, *silent)
        np.testing.assert_allclose(y, state.transform.apply(x), atol=1e-5)
        assert jax.tree.all(jax.tree.map(np.array_equal, after, state))


@pytest.mark.slow
def test_speakers_under_scan_and_vmap_find_their_planted_transforms(gmm, draw, planted):
    online, (clean, states) = online_fmllr(gmm, period=PERIOD), draw(gmm, 3000)
    x = np.stack([clean @ planted[0].T + planted[1], 0.8 * clean - 0.3])
    masks = np.stack([np.arange(3000) % step > 0 for step in (7, 11)])

    def speaker(x, mask):
        chunks = x.reshape(-1, 30, DIMS), states.reshape(-1, 30), mask.reshape(-1, 30)
        state, y = jax.lax.scan(
            lambda state, one: online.update(state, *one), online.init(), chunks
        )
        return state.estimate.status, y.reshape(x.shape)

    status, y = jax.device_get(jax.jit(jax.vmap(speaker))(x, masks))
    assert (status == Status.FULL).all() and not y[~masks].any()
    for own, before, mask in zip(y, x, masks, strict=True):
        late = mask & (np.arange(3000) > 2500)
        assert abs(own - clean)[late].mean() < 0.06 < abs(before - clean).mean() / 5


@pytest.mark.slow
def test_hours_of_frames_keep_their_digits_with_one_state_and_a_large_offset():
    one = np.ones((1, 1, 1), "f")
    online = online_fmllr(
        Gmm(one[0], 1e3 * one, one), period=PERIOD, structure="diagonal", sweeps=1
    )
    x = np.random.default_rng(3).normal(1010, 2, (10**6, 1)).astype("f")
    state, _ = online.update(online.init(), x, None, np.full(len(x), 0.33, "f"))
    np.testing.assert_allclose(state.estimate.count, 0.33 * len(x), rtol=1e-6)
    y = x.astype(float) * float(state.transform.matrix[0, 0]) + float(state.transform.bias[0])
    np.testing.assert_allclose([y.mean() - 1e3, y.std() - 1], 0, atol=3e-4)


def test_the_state_sets_the_precision(gmm, speech, x64):
    online = online_fmllr(gmm, blocks=2)
    for dtype, other in (np.float32, np.float64), (np.float64, np.float32):
        state = jax.eval_shape(lambda dtype=dtype: online.init(dtype))
        after, y = jax.eval_shape(online.update, state, speech[0].astype(other), speech[1])
        assert y.dtype == dtype
        assert jax.tree.all(jax.tree.map(lambda a, b: a.dtype == b.dtype, state, after))


def test_bad_input_is_refused(gmm, speech):
    online, (x, states, weights) = online_fmllr(gmm, period=PERIOD), speech
    state = online.init()
    faults = {
        "period is 0": lambda: online_fmllr(gmm, period=0),
        "spread is no option": lambda: online_fmllr(gmm, spread=0.5),
        "spread is -1": lambda: online_fmllr(gmm, PRIOR, spread=-1.0),
        "x has 3 dims": lambda: online.update(state, x[:, :3], states),
        r"x\[0, 0\] is nan": lambda: online.update(state, x * np.nan, states),
        "frames need labels": lambda: online.update(state, x, None),
        "needs 25 states": lambda: online.update(state, x, 0 * states + 24),
        r"weights\[0\] is -": lambda: online.update(state, x, states, -weights),
        "settings that began it": lambda: online_fmllr(gmm).update(state, x, states),
    }
    for message, call in faults.items():
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_lowers_for_accelerators(kind, gmm, speech):
    online = online_fmllr(gmm, KINDS[kind][0], period=PERIOD)
    export = jax.export.export(jax.jit(online.update), platforms=["cuda", "tpu"])
    text = export(online.init(), *speech).mlir_module()
    assert "callback" not in text and "f64>" not in text
    assert all("HIGHEST" in line for line in re.findall(r".*dot_general.*:.*->.*", text))
