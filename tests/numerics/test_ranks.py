import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from jaxnorm import fit_gaussianize, gaussianize, normalize_utterances
from jaxnorm.numerics.validation import unchecked


@pytest.mark.parametrize("frames", [1, 2, 301, 70_000])
@pytest.mark.slow
def test_ties_zeros_and_constants_get_the_scores_of_scipy_and_of_the_pure_function(frames):
    x = np.random.default_rng(frames).normal(size=(frames, 5)).astype(np.float32)
    x[:, 1], x[:, 2], x[:, 3] = x[:, 1].round(), 7, np.copysign(0, x[:, 3])
    found, reverse = normalize_utterances([x, x[::-1]], "gaussianize")
    ranks = stats.rankdata(x.astype(float), axis=0)
    assert_allclose(found, special.ndtri((ranks - 0.5) / frames), atol=1e-6)
    assert_allclose(found, gaussianize(x), atol=1e-5)
    assert (reverse[::-1] == found).all() and found.flags.c_contiguous


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("platform", ["cpu", "default"])
def test_every_platform_ranks_infinities_and_masked_frames_alike(platform, dtype, monkeypatch):
    def one_branch(*arguments, **branches):
        return branches[platform](*arguments)

    monkeypatch.setattr(jax.lax, "platform_dependent", one_branch)
    column = [np.inf, 0.0, np.nan, -np.inf, -0.0, 3, np.inf, -2, 5, -2, -7]
    x = np.array([column, np.negative(column)], dtype).T
    real = ~np.isnan(column) & (x[:, 0] != 5)
    with jax.enable_x64(dtype == np.float64):
        found = np.asarray(jax.jit(lambda *given: unchecked(gaussianize)(*given))(x, real))
    wanted = special.ndtri((stats.rankdata(x[real], axis=0) - 0.5) / real.sum())
    assert_allclose(found[real], wanted, atol=10 * np.finfo(dtype).eps)
    assert not found[~real].any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("function", [gaussianize, fit_gaussianize])
@pytest.mark.slow
def test_no_64_bit_bitcast_is_lowered_for_an_accelerator(function, dtype, x64):
    def wide_bitcasts(platform, dtype):
        x = jax.ShapeDtypeStruct((9, 2), dtype)
        text = jax.export.export(function, platforms=[platform])(x).mlir_module()
        return re.findall(r"bitcast_convert.*32>.*64>", text)  # JAX itself may cast 64 to 64

    assert wide_bitcasts("cpu", np.float32)
    assert not wide_bitcasts("tpu", dtype) and not wide_bitcasts("cuda", dtype)
