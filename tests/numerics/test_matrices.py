import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy import linalg
from scipy.stats import ortho_group

from jaxnorm.errors import InputError
from jaxnorm.numerics import factor
from jaxnorm.numerics.bures import covariance_status, gaussian_distance, gaussian_map
from jaxnorm.numerics.linalg import generalized_eigh, matrix_root, polar_by_products


def covariances(seed, count, dims, condition):
    turns = ortho_group.rvs(dims, size=count, random_state=seed)
    return turns * np.geomspace(1, 1 / condition, dims) @ turns.mT


def by_scipy(a, b):
    half = linalg.sqrtm(a)
    middle, inverse = linalg.sqrtm(half @ b @ half), np.linalg.inv(half)
    return np.trace(a + b - 2 * middle), inverse @ middle @ inverse


def test_root_distance_and_map_are_scipys(x64):
    a, b = covariances(0, 3, 6, 100), covariances(1, 3, 6, 100)
    distances, maps = zip(*map(by_scipy, a, b), strict=True)
    np.testing.assert_allclose(jax.jit(matrix_root)(a), [linalg.sqrtm(m) for m in a], atol=1e-12)
    np.testing.assert_allclose(gaussian_distance(a, b), distances, atol=1e-12)
    np.testing.assert_allclose(gaussian_distance(b, a), distances, atol=1e-12)
    np.testing.assert_allclose(gaussian_map(a, b), maps, atol=1e-10)
    np.testing.assert_allclose(gaussian_distance(a, a), 0, atol=1e-24)


def test_float32_is_stable_at_condition_1e5():
    a, b = (covariances(seed, 4, 45, 1e5).astype(np.float32) for seed in (0, 1))
    b[0], b[1] = a[0], 2 * a[1]  # shared axes are what squares the condition number
    expected = list(map(by_scipy, a.astype(float), b.astype(float)))
    distances, maps = np.asarray(gaussian_distance(a, b)), np.asarray(gaussian_map(a, b), float)
    np.testing.assert_allclose(distances, [pair[0] for pair in expected], rtol=1e-4, atol=1e-7)
    assert distances.min() >= 0
    for ours, (_, theirs), source, target in zip(maps, expected, a, b, strict=True):
        assert np.linalg.norm(ours - theirs) < 2e-3 * np.linalg.norm(theirs)
        # Right in every direction, the smallest included.
        np.testing.assert_allclose(linalg.eigvalsh(ours @ source @ ours.T, target), 1, atol=1e-2)


def test_root_has_the_right_gradient_at_the_identity():
    probe = np.arange(9.0).reshape(3, 3)
    slope = jax.jit(jax.grad(lambda m: jnp.sum(probe * matrix_root(m))))(np.eye(3))
    np.testing.assert_allclose(slope, (probe + probe.T) / 4, atol=1e-5)


def test_bad_matrices_give_an_error_on_the_host_and_a_status_under_jit():
    stack = np.array([np.eye(2), [[np.nan, 0], [0, 1]], [[1, 0.5], [0, 1]], [[1, 2], [2, 1]]])
    assert covariance_status(stack).tolist() == [0, 1, 2, 3]
    assert np.isnan(jax.jit(gaussian_distance)(stack, stack[0])).tolist() == [0, 1, 1, 1]
    for bad, cause in zip(stack[1:], ("nan", "not symmetric", "not positive"), strict=True):
        with pytest.raises(InputError, match=f"cov_b.* {cause}"):
            gaussian_map(stack[0], bad)
    with pytest.raises(InputError, match="cov_b has 3 dims but cov_a has 2"):
        gaussian_distance(np.eye(2), np.eye(3))


def test_generalized_eigh_is_scipys_and_differentiable(x64):
    a, b = covariances(2, 2, 4, 10) - 0.3 * np.eye(4), covariances(3, 2, 4, 10)
    solve = jax.jit(generalized_eigh)
    for values, vectors, *pair in zip(*solve(a, b), a, b, strict=True):
        expected, columns = linalg.eigh(*pair)
        signs = np.sign(columns[np.abs(columns).argmax(axis=0), range(4)])
        np.testing.assert_allclose(values, expected, atol=1e-12)
        np.testing.assert_allclose(vectors, columns * signs, atol=1e-10)
    check_grads(solve, (a, b), order=1, modes=["rev"], eps=1e-6)


def test_a_subspace_is_differentiable_though_its_eigenvalues_repeat(x64):
    @jax.jit
    def projector(a, b):
        top = generalized_eigh(a, b)[1][:, 2:]
        return top @ top.T

    check_grads(projector, (np.diag([1.0, 1, 3, 3]), np.eye(4)), order=1, modes=["rev"], eps=1e-6)


@pytest.mark.slow
def test_factorizations_match_jaxs_in_value_and_gradient(x64):
    stack, vectors = covariances(4, 6, 3, 10).reshape(2, 3, 3, 3), np.ones((3, 3))

    def through(cholesky, inverse, log_det, solve):
        def total(m):
            whole = (m + m.mT) / 2
            parts = (
                cholesky(whole),
                inverse(m + np.tri(3)[None]),
                log_det(m),
                solve(whole, vectors),
            )
            return sum(jnp.sin(part).sum() for part in parts)

        return jax.jit(jax.vmap(jax.value_and_grad(total)))(stack)

    ours = through(factor.cholesky, factor.inverse, factor.log_det, factor.solve_positive)
    theirs = through(
        jnp.linalg.cholesky,
        jnp.linalg.inv,
        lambda m: jnp.linalg.slogdet(m)[1],
        lambda m, v: jnp.linalg.solve(m, v[..., None])[..., 0],
    )
    for a, b in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)


@pytest.mark.slow
def test_batches_factorized_from_many_threads_finish():
    """With `jnp.linalg.cholesky` in its place, this never ends under jaxlib 0.10 on few cores."""
    program = """
import jax, numpy as np
from concurrent.futures import ThreadPoolExecutor
from jaxnorm.numerics.factor import cholesky
stack, run = np.tile(4 * np.eye(41, dtype="f"), (320, 1, 1)), jax.jit(jax.vmap(cholesky))
with ThreadPoolExecutor(8) as pool:
    assert all(pool.map(lambda _: jax.device_get(run(stack)).max() == 2, range(50)))
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)


@pytest.mark.parametrize("condition", [1.0, 30.0, 1e5])
def test_the_polar_factor_by_products_is_the_planted_rotation(condition):
    left, right = np.linalg.qr(np.random.default_rng(0).normal(size=(2, 9, 9)))[0]
    matrix = (left * np.geomspace(1, 1 / condition, 9)) @ right
    found = polar_by_products(matrix.astype(np.float32), np.float32(0.9 / condition))
    np.testing.assert_allclose(found @ found.T, np.eye(9), atol=2e-6)
    np.testing.assert_allclose(found, left @ right, atol=2e-6 + 2e-7 * condition)
