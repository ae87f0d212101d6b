import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from jaxnorm.drivers.normalizers import (
    apply_normalizer,
    fit_normalizer,
    fit_reference,
    normalize_utterances,
)
from jaxnorm.errors import DataWarning, InputError
from jaxnorm.normalize.mixture import double_gaussianize
from jaxnorm.normalize.smoothing import arma


def matrices(*lengths):
    random = np.random.default_rng(0)
    return [random.gamma(2, n + 1, (length, 2)).astype("f") for n, length in enumerate(lengths)]


@pytest.mark.parametrize(
    ("per", "groups"), [("utterance", "a b c"), (None, "ac b"), ("global", "abc")]
)
def test_each_group_is_gaussianized_together(per, groups):
    features = dict(zip("abc", matrices(30, 7, 50), strict=True))
    speakers = {"c": "x", "b": "y", "a": "x", "unused": "z"}
    y = normalize_utterances(features, "gaussianize", speakers=speakers, per=per)
    assert list(y) == list(features)
    for group in groups.split():
        pooled = np.concatenate([features[key] for key in group])
        wanted = special.ndtri((stats.rankdata(pooled, axis=0) - 0.5) / len(pooled))
        assert_allclose(np.concatenate([y[key] for key in group]), wanted, atol=1e-5)


def test_constant_utterances_pool_to_their_spread():
    features = [np.full((5, 2), 4), np.full((5, 2), -4)]
    assert_allclose(fit_normalizer(features, "mvn").scale ** 2, 16)
    assert_allclose(normalize_utterances(features, "mvn", per="global"), np.sign(features))


@pytest.mark.slow
def test_company_and_order_do_not_matter_and_settings_are_per_utterance():
    features, steps, orders = matrices(40, 40, 90), [5, 1, 0], [2, 0, 3]
    together = normalize_utterances(features, "double-gaussian", steps=steps, arma=orders)
    for x, count, order, y in zip(features, steps, orders, together, strict=True):
        alone = normalize_utterances([x], "double-gaussian", steps=count, arma=order)
        assert_array_equal(y, alone[0])
    assert_allclose(together[0], arma(double_gaussianize(features[0])), atol=1e-4)


def test_smoothing_stays_within_each_utterance_of_a_speaker():
    features = [np.full((9, 2), 4.0), np.full((9, 2), -4.0)]
    assert_allclose(normalize_utterances(features, "cmn", speakers=[0, 0], arma=2), features)


def test_fit_masks_choose_the_frames_to_fit_on():
    x, unfitted = matrices(30, 10)
    with pytest.warns(DataWarning, match="left unchanged: speaker b"):
        y = normalize_utterances(
            [x, unfitted], "mvn", speakers=["a", "b"], fit_masks=[np.arange(30) < 9, np.zeros(10)]
        )
    assert_allclose(y[0], (x - x[:9].mean(0)) / x[:9].std(0), atol=1e-5)
    assert_array_equal(y[1], unfitted)


def test_fit_masks_may_be_weights():
    [x], weights = matrices(30), np.linspace(0, 1, 30)
    [y] = normalize_utterances([x], "cmn", fit_masks=[weights])
    assert_allclose(y, x - np.average(x, 0, weights), atol=1e-5)


@pytest.mark.parametrize("method", ["heq", "transport"])
@pytest.mark.slow
def test_speakers_move_to_the_reference_which_is_by_default_their_pool(method):
    features = matrices(900, 1000)
    reference, pool = fit_reference(features, method), np.concatenate(features)
    y = normalize_utterances(features, method)
    for x, moved in zip(features, y, strict=True):
        assert_allclose([moved.mean(0), moved.std(0)], [pool.mean(0), pool.std(0)], rtol=0.05)
        assert_array_equal(normalize_utterances([x], method, reference=reference)[0], moved)
    fitted = fit_normalizer(features[:1], method, reference=reference)
    assert np.abs(apply_normalizer(fitted, features)[0] - y[0]).mean() < 0.01


def test_fitted_mvn_maps_to_the_moments_of_a_reference():
    x, other = matrices(50, 80)
    fitted = fit_normalizer([x], "mvn", reference=fit_normalizer([other], "mvn"))
    wanted = (x - x.mean(0)) / x.std(0) * other.std(0) + other.mean(0)
    assert_allclose(apply_normalizer(fitted, [x])[0], wanted, atol=1e-4)


def test_a_fitted_normalizer_applies_to_utterances_of_any_length():
    seen, *new = matrices(50, 3, 9000, 20)
    for x, y in zip(new, apply_normalizer(fit_normalizer([seen], "mvn"), new), strict=True):
        assert_allclose(y, (x - seen.mean(0)) / seen.std(0), atol=1e-4)


def test_empty_utterances_are_kept_and_named():
    features = {"none": np.zeros((0, 0)), "some": matrices(5)[0]}
    with pytest.warns(DataWarning, match="stay empty: none"):
        assert normalize_utterances(features, "mvn", arma=1)["none"].shape == (0, 2)
    assert normalize_utterances({}, "heq") == {}


def test_float64_is_kept_where_jax_allows_it(x64):
    x = 1e9 + np.arange(6.0).reshape(3, 2)
    assert_array_equal(normalize_utterances([x], "cmn")[0], x - x.mean(0))


def test_200_lengths_compile_a_few_times(caplog):
    features = [np.ones((length, 5)) for length in range(1, 2000, 10)]
    jax.config.update("jax_log_compiles", True)  # the context manager would miss other threads
    try:
        normalize_utterances(features, "cmn")
    finally:
        jax.config.update("jax_log_compiles", False)
    assert 1 <= caplog.text.count("Compiling") <= 2


GOOD = np.ones((3, 2))


@pytest.mark.parametrize(
    ("features", "options", "message"),
    [
        ({"a": GOOD, "b": [[0, 0], [np.nan, 0]]}, {}, "b: frame 1, dimension 0 is nan"),
        ([[[0, 1e300]]], {}, "utterance 0: frame 0, dimension 1 is 1e"),
        ([[[3e38, 0], [-3e38, 0]]], {}, "utterance 0 gives NaN or infinity"),
        ({"a": GOOD, "b": np.ones((3, 5))}, {}, "b has 5 dimensions but a has 2"),
        (GOOD, {}, "list or dict of"),
        ([[[1, 2], [3]]], {}, "rows of different lengths"),
        ([GOOD * 1j], {}, "real numbers"),
        ([GOOD], {"method": "gaussianise"}, "did you mean 'gaussianize'"),
        ([GOOD], {"per": "speaker"}, "needs each utterance's speaker"),
        ([GOOD], {"per": "corpus"}, "one of utterance, speaker, global"),
        ({"utt1": GOOD}, {"speakers": {"utt_1": "s"}}, "no speaker for utt1; did you mean 'utt_1'"),
        ([GOOD], {"speakers": ["s", "t"]}, "2 values of speaker for 1 utterances"),
        ([GOOD], {"arma": -1}, "arma is -1"),
        ([GOOD], {"components": 0}, "components is 0"),
        ([GOOD], {"fit_masks": [[True]]}, "3 frames but its fit mask"),
        ([GOOD], {"fit_masks": [[1, -1, 1]]}, "fit mask of utterance 0 is -1 at frame 1"),
        ([GOOD], {"method": "sliding-mvn", "per": "corpus"}, "one of utterance, speaker, global"),
        (
            [GOOD, GOOD],
            {"method": "double-gaussian", "per": "global", "steps": [1, 2]},
            "give equal steps",
        ),
        ([GOOD], {"method": "heq", "reference": GOOD}, "needs a QuantileMap"),
    ],
)
def test_unusable_input_is_named(features, options, message):
    with pytest.raises(InputError, match=message):
        normalize_utterances(features, **{"method": "mvn"} | options)


@pytest.mark.parametrize("method", ["mvn", lambda x, mask: x])
def test_an_option_with_no_effect_is_named(method):
    with pytest.warns(DataWarning, match="takes no window, which is for sliding-mvn"):
        normalize_utterances([GOOD], method, window=100)


def test_a_normalizer_of_another_width_is_refused():
    with pytest.raises(InputError, match="for 2 dimensions but the features have 5"):
        apply_normalizer(fit_normalizer([GOOD], "mvn"), [np.ones((3, 5))])
