"""What `checked` keeps of a function. `tests/test_bad_input.py` covers what it refuses."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxnorm import (
    InputError,
    check_gradient,
    cmn,
    equalize,
    fit_gaussian,
    gaussian_distance,
    splice,
)

X = np.array([[1.0], [2.0], [6.0]], np.float32)


def test_a_checked_function_compiles_ahead_of_time_with_its_checks():
    shapes = jax.ShapeDtypeStruct((3, 1), "f"), jax.ShapeDtypeStruct((3,), "f")
    compiled = splice.lower(*shapes, context=1).compile()
    assert_allclose(compiled(X, np.ones(3, "f"))[1], [1, 2, 6])
    assert np.isnan(compiled(X, np.full(3, 0.5, "f"))).all()
    assert jax.export.export(cmn)(*shapes).out_avals[0].shape == (3, 1)
    assert jax.jit(jax.vmap(cmn)).lower(X[None]).out_info.shape == (1, 3, 1)
    assert pickle.loads(pickle.dumps(cmn)) is cmn
    with pytest.raises(InputError, match="mask has 2 frames but x has 3"):
        cmn.lower(X, np.ones(2))


def test_lists_and_other_number_types_are_taken():
    for x in (X.tolist(), X.astype(np.int16), jax.numpy.asarray(X, "bfloat16")):
        assert_allclose(cmn(x), X - 3)
    with pytest.raises(InputError, match="x has rows of different lengths"):
        cmn([[1.0], [2.0, 3.0]])
    with pytest.raises(InputError, match=r"x\[1, 0\] is 1e\+300; it must be finite in float32"):
        cmn(np.array([[0], [1e300], [0]]))


def test_a_traced_fault_spoils_only_its_own_row_and_gradient():
    weights = np.array([[1, 1, 1], [1, -1, 1]], np.float32)
    slope = jax.grad(lambda x, weights: (cmn(x, weights) ** 2).sum())
    good, bad = jax.jit(jax.vmap(slope, (None, 0)))(X, weights)
    assert_allclose(good, 2 * (X - 3), atol=1e-6)
    assert np.isnan(bad).all()


def test_stacks_must_broadcast():
    stack = np.tile(np.eye(2), (3, 1, 1))
    assert jax.eval_shape(gaussian_distance, stack[:, None], stack[:2]).shape == (3, 2)
    with pytest.raises(InputError, match=r"cov_b has the batch axes \(2,\) but cov_a has \(3,\)"):
        gaussian_distance(stack, stack[:2])


def test_another_kind_of_argument_is_named():
    with pytest.raises(InputError, match="reference is a Gaussian, but must be a Normalizer"):
        equalize(X, reference=fit_gaussian(X))
    with pytest.raises(InputError, match=r"one number, not the shape \(3, 1\)"):
        check_gradient(lambda x: x, X, X)
    with pytest.raises(InputError, match="parameters must be floats"):
        check_gradient(lambda x: x.sum(), np.arange(3), np.ones(3))
