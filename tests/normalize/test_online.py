"""The causal normalizers, against NumPy, SciPy and the batch forms on each prefix."""

import re

import jax
import numpy as np
import pytest
from scipy import stats

import jaxnorm
from jaxnorm import InputError, NormalizerPrior, online_normalizer
from jaxnorm.normalize.methods import METHODS

FRAMES, DIMS, WINDOW, PERIOD, CHUNK = 120, 3, 40, 4, 7

random = np.random.default_rng(0)
X = random.gamma(3, size=(FRAMES, DIMS)).astype("f")
WEIGHTS = random.uniform(0.5, 2, FRAMES).astype("f")
ONES = np.ones(FRAMES, "f")
POINTS = (random.gamma(3, size=(16, DIMS)) - 3).astype("f")
PRIOR = NormalizerPrior(
    POINTS, np.float32([0.7, 0.3]), np.float32([[-1] * DIMS, [2] * DIMS]), np.ones((2, DIMS), "f")
)
REFERENCES = {
    "heq": jaxnorm.QuantileMap(np.sort(POINTS, axis=0), np.sort(X[:16] - 3, axis=0)),
    "transport": jaxnorm.Gaussian(X[0], np.eye(DIMS, dtype="f") + 0.5),
}
# One of each way through the code.
KINDS = [("mvn", None), ("gaussianize", PRIOR), ("double-gaussian", PRIOR)]
each_kind = pytest.mark.parametrize(("method", "prior"), KINDS, ids=[kind[0] for kind in KINDS])


def make(method, prior=None, **options):
    options = {"window": WINDOW, "period": PERIOD, "frames": 20.0} | options
    return online_normalizer(method, prior, reference=REFERENCES.get(method), **options)


def run(online, x=X, weights=ONES):
    return np.asarray(online.update(online.init(DIMS), x, weights)[1])


def scattered(seed, slots=30 * CHUNK):
    """The frames at random places among NaN, with their weights and those places."""
    places = np.sort(np.random.default_rng(seed).choice(slots, FRAMES, replace=False))
    x, weights = np.full((slots, DIMS), np.nan, "f"), np.zeros(slots, "f")
    x[places], weights[places] = X, WEIGHTS
    return x, weights, places


@pytest.mark.parametrize("method", ["cmn", "mvn", "sliding-mvn"])
def test_moments_are_those_of_the_frames_so_far(method):
    y = run(make(method), X, WEIGHTS)
    assert not y[0].any()
    for last in range(1, FRAMES):
        seen = slice(max(last + 1 - WINDOW, 0) if method == "sliding-mvn" else 0, last + 1)
        mean = np.average(X[seen], 0, WEIGHTS[seen])
        variance = 1 if method == "cmn" else np.average((X[seen] - mean) ** 2, 0, WEIGHTS[seen])
        np.testing.assert_allclose(y[last], (X[last] - mean) / np.sqrt(variance), atol=1e-5)


def test_ranks_are_those_in_the_window_with_ties_shared():
    x = X.round()
    windows = [x[max(end - WINDOW, 0) : end] for end in range(1, FRAMES + 1)]
    scores = stats.norm.ppf([(stats.rankdata(own, axis=0)[-1] - 0.5) / len(own) for own in windows])
    np.testing.assert_allclose(run(make("gaussianize"), x), scores, atol=1e-5)
    np.testing.assert_allclose(run(make("heq"), x), REFERENCES["heq"].invert(scores), atol=1e-4)


@pytest.mark.parametrize(
    ("method", "prior"),
    [("double-gaussian", None), *((method, PRIOR) for method in METHODS if method != "heq")],
    ids=lambda value: value if isinstance(value, str) else str(value is not None),
)
@pytest.mark.slow
def test_after_a_refit_a_frame_of_little_weight_meets_the_batch_form(method, prior):
    probes = np.arange(FRAMES) % (2 * PERIOD) == 0
    weights = np.where(probes, 1e-5, WEIGHTS).astype("f")
    y = run(make(method, prior), X, weights)
    normalize = METHODS["mvn" if method == "sliding-mvn" else method].normalize
    options = {"reference": REFERENCES[method]} if method in REFERENCES else {}
    for last in range(2 * PERIOD, WINDOW, 2 * PERIOD):
        sample = X, weights * (np.arange(FRAMES) <= last)
        if prior is not None:
            sample = jaxnorm.with_prior(prior, *sample, frames=20.0)
        np.testing.assert_allclose(y[last], normalize(*sample, **options)[last], atol=2e-3)


@each_kind
@pytest.mark.slow
def test_cutting_padding_and_saving_change_nothing(method, prior, tmp_path):
    online = make(method, prior)
    final, whole = online.update(online.init(DIMS), X, WEIGHTS)
    x, weights, places = scattered(1)
    state, pieces, start, sizes = online.init(DIMS), [], 0, np.random.default_rng(2)
    while start < len(x):
        size = sizes.choice([0, 1, CHUNK]) if start + CHUNK <= len(x) else 1
        state, y = online.update(state, x[start : start + size], weights[start : start + size])
        jaxnorm.save(tmp_path / "state", state)
        state, start = jaxnorm.load(tmp_path / "state"), start + size
        pieces.append(y)
    y = np.concatenate(pieces)
    np.testing.assert_allclose(y[places], whole, atol=2e-6, equal_nan=False)
    assert not y[weights == 0].any()
    for ours, wanted in zip(*map(jax.tree.leaves, (state, final)), strict=True):
        np.testing.assert_allclose(ours, wanted, atol=1e-5, rtol=1e-5)


@each_kind
@pytest.mark.slow
def test_no_output_depends_on_a_later_frame_or_on_the_level(method, prior):
    online = make(method, prior)
    y = run(online)
    for cut in (1, PERIOD - 1, PERIOD, 50):
        changed = np.concatenate([X[:cut], -X[cut:]])
        np.testing.assert_array_equal(run(online, changed)[:cut], y[:cut])
    np.testing.assert_allclose(run(online, X + np.float32([[40, -9, 3]])), y, atol=2e-4)


def test_speakers_out_of_step_run_under_scan_and_vmap():
    online = make("gaussianize", PRIOR)
    x, weights, places = map(np.stack, zip(scattered(3), scattered(4), strict=True))

    def speaker(x, weights):
        chunks = x.reshape(-1, CHUNK, DIMS), weights.reshape(-1, CHUNK)
        _, y = jax.lax.scan(
            lambda state, one: online.update(state, *one), online.init(DIMS), chunks
        )
        return y.reshape(x.shape)

    for y, own in zip(jax.jit(jax.vmap(speaker))(x, weights), places, strict=True):
        np.testing.assert_allclose(np.asarray(y)[own], run(online, X, WEIGHTS), atol=1e-5)


def test_the_prior_fades_though_the_ring_is_short():
    strong, none = (run(make("gaussianize", prior), 9 * X) for prior in (PRIOR, None))
    online = make("gaussianize", PRIOR)
    state, _ = online.update(online.init(DIMS), 9 * X, 1000 * ONES)
    for _ in range(20):
        state, late = online.update(state, 9 * X, ONES)
    assert abs(strong - none)[WINDOW:].max() > 0.1
    np.testing.assert_allclose(late[WINDOW:], none[WINDOW:], atol=0.01)


@pytest.mark.parametrize("prior", [None, PRIOR], ids=["alone", "prior"])
@pytest.mark.slow
def test_the_double_gaussian_stays_in_bounds_when_speech_follows_silence(prior):
    x = np.concatenate([np.zeros((20, DIMS), "f"), 1e-3 * X[20:60], 30 * X[60:]])
    assert abs(run(make("double-gaussian", prior), x)).max() < stats.norm.isf(0.5 / (FRAMES + 21))


def test_hours_of_frames_at_a_large_offset_keep_their_digits():
    """Without compensation, a mean of 10,000 stops moving after a few thousand frames."""
    frames = 10**6
    x = np.random.default_rng(5).normal(1e4 + np.linspace(0, 3, frames))[:, None].astype("f")
    online = online_normalizer("mvn")
    state, y = online.update(online.init(1), x, np.full(frames, 0.3, "f"))
    exact = x.astype(float)
    np.testing.assert_allclose(state.moments.weight, 0.3 * frames, rtol=1e-6)
    np.testing.assert_allclose(y[-1], (exact[-1] - exact.mean()) / exact.std(), atol=1e-3)


def test_the_state_sets_the_precision(x64):
    online = make("double-gaussian", PRIOR)
    for dtype, other in (np.float32, np.float64), (np.float64, np.float32):
        state = online.init(DIMS, dtype)
        after, y = jax.eval_shape(online.update, state, X.astype(other))
        assert y.dtype == dtype
        assert jax.tree.all(jax.tree.map(lambda a, b: a.dtype == b.dtype, state, after))


def test_bad_input_is_refused():
    online = make("mvn")
    state = online.init(DIMS)
    faults = {
        "looks ahead": lambda: make("arma"),
        "no normalizer 'mvm'": lambda: make("mvm"),
        "heq needs a reference": lambda: online_normalizer("heq"),
        "maps to none": lambda: online_normalizer("mvn", reference=REFERENCES["heq"]),
        "period is 0": lambda: make("mvn", period=0),
        "frames is -1": lambda: make("mvn", PRIOR, frames=-1.0),
        "dims is 2, but the prior has 3": lambda: make("mvn", PRIOR).init(2),
        "x has 2 dims": lambda: online.update(state, X[:, :2]),
        r"x\[0, 0\] is nan": lambda: online.update(state, X * np.nan),
        r"mask\[0\] is -1": lambda: online.update(state, X, -ONES),
        "settings that began it": lambda: make("gaussianize").update(state, X),
    }
    for message, call in faults.items():
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize("method", ["sliding-mvn", "heq", "double-gaussian", "transport"])
@pytest.mark.slow
def test_lowers_for_accelerators(method):
    online = make(method, PRIOR)
    export = jax.export.export(jax.jit(online.update), platforms=["cuda", "tpu"])
    text = export(online.init(DIMS), X, WEIGHTS).mlir_module()
    assert "callback" not in text and "f64>" not in text
    assert all("HIGHEST" in line for line in re.findall(r".*dot_general.*:.*->.*", text))
