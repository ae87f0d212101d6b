from dataclasses import dataclass
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxnorm import DataWarning, InputError, fit_mvn, mvn, normalize_utterances

LENGTHS = (9, 12, 5, 20, 14, 17)


def matrices(*lengths):
    random = np.random.default_rng(0)
    return [random.gamma(2, n + 1, (length, 2)).astype("f") for n, length in enumerate(lengths)]


def masked_cmn(x, mask):
    return x - jnp.sum(x * mask[:, None], axis=0, keepdims=True) / mask.sum()


def test_a_numpy_function_gets_each_speakers_frames_and_may_overwrite_them():
    def ranks_beside(x, mask):
        assert mask.dtype == bool
        assert mask.all()
        x[:] = stats.rankdata(x, axis=0)
        return np.hstack([x, -x])

    features = dict(zip("abcd", matrices(3, 4, 5, 0), strict=True))
    before = features["b"].copy()
    with pytest.warns(DataWarning, match="stay empty: d"):
        y = normalize_utterances(features, ranks_beside, speakers=["s", "t", "s", "u"])
    pooled = stats.rankdata(np.concatenate([features["a"], features["c"]]), axis=0)
    assert_array_equal(y["c"], np.hstack([pooled, -pooled])[3:].astype("f"), strict=True)
    assert y["d"].shape == (0, 4)
    assert_array_equal(features["b"], before)


@pytest.mark.parametrize(
    "function",
    [
        masked_cmn,
        lambda x, mask: x - jnp.mean(x, axis=0, keepdims=True),
        lambda x, mask: jnp.asarray(x) * (2 if len(x) == 14 else 1),
        lambda x, mask: masked_cmn(x, mask) / jnp.max(x),
        lambda x, mask: masked_cmn(x, mask) / len(x),
        # Only the groups with large values look at the last frame, and the first to run do not.
        lambda x, mask: x + mask[:, None] * jnp.where(x[0, 0] > 9, x[-1:], 0),
        lambda x, mask: x.at[0].set(x[mask].sum(axis=0)),
    ],
    ids=["masked", "unmasked", "one length", "maximum", "length", "some groups", "untraceable"],
)
@pytest.mark.slow
def test_a_jax_function_gives_what_it_gives_on_the_frames_alone(function):
    features = matrices(*LENGTHS)
    features[3][0, 0], features[0][0, 0], features[2][0, 0] = 10, 1, 1
    for x, y in zip(features, normalize_utterances(features, function), strict=True):
        assert_allclose(y, function(jnp.asarray(x), np.ones(len(x), bool)), atol=1e-5)


def test_many_lengths_compile_a_few_times(compilations):
    features = matrices(*range(30, 130))
    y = normalize_utterances(features, masked_cmn)
    assert len(compilations) < 15
    assert_allclose(y[70], features[70] - features[70].mean(0), atol=1e-3)


def test_an_unhashable_function_is_traced_anew_in_each_call():
    @dataclass
    class Shift:
        by: float

        def __call__(self, x, mask):
            return jnp.where(mask[:, None], x + self.by, 0)

    features, shift = matrices(*LENGTHS), Shift(0)
    for shift.by in (1.0, 2.0):
        for x, y in zip(features, normalize_utterances(features, shift), strict=True):
            assert_allclose(y, x + shift.by)


def test_random_draws_are_not_frozen_by_compiling():
    random = np.random.default_rng(0)
    y = normalize_utterances(
        matrices(*LENGTHS), lambda x, mask: jnp.where(mask[:, None], random.random(), x)
    )
    assert len({one[0, 0] for one in y}) == len(LENGTHS)


def test_fit_masks_say_what_to_learn_from_and_arma_follows():
    features = matrices(9, 12)
    options = {"fit_masks": [np.arange(9) < 4, np.zeros(12)], "arma": 1}
    with pytest.warns(DataWarning, match="left unchanged: utterance 1"):
        own = normalize_utterances(features, lambda x, m: fit_mvn(x, m).apply(x), **options)
        ours = normalize_utterances(features, "mvn", **options)
    assert_allclose(np.concatenate(own), np.concatenate(ours), atol=1e-5)


def test_frames_that_are_honestly_zero_outside_the_mask_pass():
    def above_mean(x, mask):
        return np.maximum(x - x[mask].mean(), 0)

    x = np.array([[0.0], [1.0], [5.0], [9.0]])
    [y] = normalize_utterances([x], above_mean, fit_masks=[x[:, 0] > 2])
    assert_array_equal(y[:, 0], [0, 0, 0, 2])


def faulty(x, mask, *, fault):
    return fault(x, mask) if len(x) == 14 else masked_cmn(x, mask)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda x, mask: x[1:], r"shape \(13, 2\) for frames of shape \(14, 2\)"),
        (lambda x, mask: x[:, 0], r"shape \(14,\)"),
        (lambda x, mask: x[:, :1], "1 dimensions"),
        (lambda x, mask: x * np.nan, "nan at frame 0"),
        (lambda x, mask: x * 1j, "real numbers"),
        (lambda x, mask: None, "returns a NoneType"),
        (lambda x, mask: {}["gone"], "KeyError: 'gone'"),
    ],
)
def test_a_fault_names_the_function_and_the_speaker(fault, message):
    with pytest.raises(InputError, match=message) as caught:
        normalize_utterances(matrices(9, 14), partial(faulty, fault=fault), speakers=["ann", "bob"])
    assert "faulty" in str(caught.value)
    assert "speaker bob" in str(caught.value)
    assert isinstance(caught.value.__cause__, KeyError) == ("gone" in message)


FIRST_FOUR = {"fit_masks": [np.arange(9) < 4]}


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (mvn, FIRST_FOUR, "mvn sets the frames of utterance 0 outside the mask to 0"),
        (lambda x, mask: np.hstack([x, mvn(x, mask) + 1]), FIRST_FOUR, "outside the mask to 1"),
        (lambda x, mask: x[mask], FIRST_FOUR, "a row for every frame, whatever the mask"),
        (mvn, {"fit_masks": [np.full(9, 0.5)]}, "0.5 at frame 0; it must be true or false"),
        (mvn, {"reference": np.ones(2)}, "no reference"),
    ],
)
def test_what_it_cannot_honour_is_refused(function, options, message):
    with pytest.raises(InputError, match=message):
        normalize_utterances(matrices(9), function, **options)
