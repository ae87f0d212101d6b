import numpy as np
import pytest

from jaxnorm.experiments.recipe import Decoding
from jaxnorm.experiments.tuning import choose


@pytest.mark.parametrize(("words", "weight"), [(500, 16), (50_000, 24)])
def test_an_unusual_weight_must_win_by_more_than_chance(words, weight):
    rates = np.repeat([9.0, 7.0, 6.0, 5.5], 2)
    assert choose(Decoding(), rates, words).weights[0] == weight
