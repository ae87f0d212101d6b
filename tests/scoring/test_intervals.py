"""Coverage, by simulation of speakers who differ in their words, their errors and their gains."""

import numpy as np
import pytest
from scipy import stats

from jaxnorm.scoring.intervals import Doubt, Rate, rate_of, wer_interval


def difference_interval(differences, words, risk=0.05):
    rate = rate_of(differences, words)
    return rate and rate.interval(risk)


TRIALS = 2000


def simulated(speakers, gain):
    """Rates are skewed about 15%, and a system changes each by its own factor about 1 - gain."""
    random, shape = np.random.default_rng(speakers), (TRIALS, speakers)
    words, rates = random.integers(40, 160, shape), random.gamma(4, 0.15 / 4, shape)
    factors = (1 - gain) * random.gamma(25, 1 / 25, shape)
    return words, random.poisson(words * rates), random.poisson(words * rates * factors)


@pytest.mark.parametrize("speakers", [2, 3, 5, 10, 30, 125])
def test_the_intervals_hold_the_truth_19_times_in_20(speakers):
    words, before, after = simulated(speakers, gain=0.2)
    for interval, errors, truth in (
        (wer_interval, before, 15),
        (difference_interval, after - before, -3),
    ):
        low, high = np.transpose(list(map(interval, errors, words)))
        assert 0.93 < np.mean((low <= truth) & (truth <= high)) < 0.975


def test_the_detectable_difference_is_found_four_times_in_five():
    words, before, after = simulated(30, gain=0.2)
    rates = list(map(rate_of, after - before, words))
    effect = np.mean([rate.detectable(0.01) for rate in rates])
    found = [rate.value + 3 - effect + rate.reach(0.01) < 0 for rate in rates]
    assert np.mean(found) == pytest.approx(0.8, abs=0.04)


def test_speakers_of_one_size_give_the_paired_t_interval():
    differences = np.array([-4.0, 1, -7, 0, -2])
    expected = stats.ttest_1samp(2 * differences, 0).confidence_interval(0.99)
    found = difference_interval(differences, np.full(5, 50), 0.01)
    np.testing.assert_allclose(found, expected, atol=1e-4)


def test_one_speaker_has_no_interval_and_agreeing_ones_have_a_wide_one():
    for words in ([30], [30, 0]):
        errors = np.full(len(words), 10)
        assert wer_interval(errors, np.array(words)) is None
        assert difference_interval(errors, np.array(words)) is None
    words = np.array([30, 30])
    assert difference_interval(np.array([-1, -1]), words)[1] > 0
    assert difference_interval(np.array([0, 0]), words) == [0, 0]
    assert wer_interval(np.array([0, 0]), words) == pytest.approx([0, 6.15], abs=0.01)


def test_a_second_source_of_error_gives_welchs_interval():
    random = np.random.default_rng(0)
    first, second = random.normal(0, 1, 12), random.normal(0, 2, 3)
    rate = Rate(first.mean() - second.mean(), *Doubt.of_mean(first))
    expected = stats.ttest_ind(first, second, equal_var=False).confidence_interval()
    np.testing.assert_allclose(rate.widened(Doubt.of_mean(second)).interval(), expected, atol=1e-4)
