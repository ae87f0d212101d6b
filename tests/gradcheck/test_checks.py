"""The checks pass right derivations, fail wrong ones, and say what is wrong."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnorm import Check, InputError, check_auxiliary, check_gradient, check_stationary

RANDOM = np.random.default_rng(0)
Z = RANDOM.normal(size=100)
X = RANDOM.normal(size=(200, 3)) @ RANDOM.normal(size=(3, 3)) + [5, 0, -1]
SCATTER = np.cov(X.T, bias=True)
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def stationary(objective, before, after, dtype, **options):
    points = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), (before, after))
    return check_stationary(objective, *points, **options)


def of_variance(s):
    return -jnp.sum(Z**2 / s + jnp.log(s)) / 2


def of_gain(a):
    return jnp.log(a * a) / 2 - (a - 3) ** 2 / 2


def of_covariance(c):
    return -jnp.trace(jnp.linalg.inv(c) @ SCATTER) - jnp.linalg.slogdet(c)[1]


def rayleigh(matrix):
    return lambda v: v @ matrix @ v / (v @ v)


def eigenvector(matrix, index):
    return np.linalg.eigh(matrix)[1][:, index]


NEARLY_DIAGONAL = np.diag([3.0, 2.0, 1.0]) + 0.03
UNITS = np.array([1e4, 1.0, 1e-4])
COUNTS = np.array([5.0, 1.0, 14.0])
CENTRED = Z - Z.mean()
DESIGN = np.vander(np.linspace(0, 1, 100), 4)
SOLUTION = np.linalg.lstsq(DESIGN, Z)[0]


def of_variances(s):
    return -jnp.sum(UNITS / s + jnp.log(s))


def of_line(w):
    return jnp.sum((DESIGN @ w - Z) ** 2)


RIGHT = {
    "a variance": (of_variance, 0.1, np.mean(Z**2)),
    "from far away": (of_variance, 1e6, np.mean(Z**2)),
    "from the answer": (of_variance, np.mean(Z**2), np.mean(Z**2)),
    "a loss": (lambda s: -of_variance(s), 0.1, np.mean(Z**2)),
    "a tiny objective": (lambda s: 1e-12 * of_variance(s), 0.1, np.mean(Z**2)),
    "a large constant": (lambda s: 1e6 + of_variance(s), 0.1, np.mean(Z**2)),
    "the larger root": (of_gain, 1.0, (3 + 13**0.5) / 2),
    "a mean of zero": (lambda m: jnp.sum((CENTRED - m) ** 2), 1.0, CENTRED.mean()),
    "a loss of zero": (lambda m: m**2, 1.0, 1e-17),
    "a quartic": (lambda m: -(m**4), 1.0, 0.0),
    "mixed units": (of_variances, np.ones(3), UNITS),
    "a poor basis": (of_line, np.zeros(4), SOLUTION),
    "a full covariance": (of_covariance, np.eye(3), SCATTER),
    "logits": (lambda a: COUNTS @ jax.nn.log_softmax(a), np.zeros(3), np.log(COUNTS) + 7),
    "an eigenvector": (rayleigh(SCATTER), np.ones(3), -4 * eigenvector(SCATTER, -1)),
    "one along an axis": (rayleigh(np.diag([3.0, 2.0, 1.0])), np.ones(3), np.eye(3)[0]),
    "one near an axis": (rayleigh(NEARLY_DIAGONAL), np.ones(3), eigenvector(NEARLY_DIAGONAL, -1)),
    "a product": (lambda p: (p[0] * p[1] - 6) ** 2 + 1, (1.0, 1.0), (2.0, 3.0)),
    "an idle parameter": (lambda p: of_variance(p[0]), (0.1, 1.0), (np.mean(Z**2), 5.0)),
}
WRONG = {
    "no division by N": (of_variance, 0.1, np.sum(Z**2), "100 times the right value"),
    "far out": (of_variance, 0.1, 1e9, "not reach a stationary point"),
    "N - 1": (of_variance, 1e3, np.sum(Z**2) / 99, "1.01 times"),
    "under a large constant": (lambda s: 1e6 + of_variance(s), 0.1, 2 * np.mean(Z**2), "2 times"),
    "a precision": (of_variance, 0.1, 1 / np.mean(Z**2), "reciprocal"),
    "a negative variance": (of_variance, 0.1, -np.mean(Z**2), "the sign is wrong"),
    "NaN": (of_variance, 0.1, np.nan, "not finite"),
    "no step": (of_variance, 0.1, 0.1, "a change of +0"),
    "the smaller root": (of_gain, 1.0, (3 - 13**0.5) / 2, "lower than the start"),
    "that of a loss": (lambda a: -of_gain(a), 1.0, (3 - 13**0.5) / 2, "higher than the start"),
    "nearly zero": (lambda m: jnp.sum((Z - 1 - m) ** 2), 0.0, 1e-9, "update"),
    "the small one of mixed units": (of_variances, np.ones(3), UNITS * [1, 1, 1.1], "Entry [2]"),
    "the large one": (of_variances, np.ones(3), UNITS * [1.1, 1, 1], "Entry [0]"),
    "a ridge": (
        of_line,
        np.zeros(4),
        np.linalg.solve(DESIGN.T @ DESIGN + 0.01 * np.eye(4), DESIGN.T @ Z),
        "Entry",
    ),
    "half a step": (of_line, np.ones(4), (1 + SOLUTION) / 2, "the step is 0.5 times"),
    "a saddle": (lambda p: p[0] * p[1], np.array([1.0, -2.0]), np.zeros(2), "saddle"),
    "the middle eigenvector": (rayleigh(SCATTER), np.ones(3), eigenvector(SCATTER, 1), "saddle"),
    "an inflection": (lambda a: a**3, -1.0, 0.0, "saddle"),
    "a faint saddle": (lambda p: p[1] ** 4 - p[0] ** 2, np.array([1.0, 0]), np.zeros(2), "saddle"),
    "underflow": (lambda a: jnp.exp(-a * a), 1.0, 1e3, "plateau"),
    "underflow in one": (
        lambda p: jnp.exp(-(p[0] ** 2)) - p[1] ** 2,
        (1.0, 2.0),
        (1e3, 0.0),
        "plateau",
    ),
    "saturation": (jnp.tanh, 0.0, 1e3, "plateau"),
}


@both_precisions
@pytest.mark.parametrize("name", RIGHT)
def test_a_right_update_passes(name, dtype):
    check = stationary(*RIGHT[name], dtype)
    assert check and not check.report, check


@both_precisions
@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_update_fails_and_says_why(name, dtype):
    *problem, words = WRONG[name]
    check = stationary(*problem, dtype)
    assert not check and words in str(check), check


def test_a_freedom_that_leads_to_a_singular_matrix_is_no_saddle():
    def ratio(theta):
        return jnp.log(jnp.linalg.det(theta @ SCATTER @ theta.T) / jnp.linalg.det(theta @ theta.T))

    best = np.linalg.eigh(SCATTER)[1].T[1:]
    for rounding in np.random.default_rng(0).normal(0, 1e-15, (6, *best.shape)):
        assert (check := check_stationary(ratio, np.eye(2, 3), best + rounding)), check


def test_the_report_has_both_values_and_the_change():
    report = check_stationary(of_gain, 1.0, (3 - 13**0.5) / 2).report
    assert "-0.302776 in your update, but 3.30278 at a maximum" in report
    assert "from -2 to -6.64" in report


def test_the_expected_kind():
    wrong_root, right_root = ((3 + side * 13**0.5) / 2 for side in (-1, 1))
    assert check_stationary(of_gain, 1.0, wrong_root, expect="any")
    assert check_stationary(lambda p: p[0] * p[1], np.ones(2), np.zeros(2), expect="any")
    assert not check_stationary(of_variance, 0.1, 1e9, expect="any")
    assert check_stationary(of_gain, 1.0, right_root, expect="maximum")
    assert "not a minimum" in check_stationary(of_gain, 1.0, right_root, expect="minimum").report
    with pytest.raises(InputError, match="did you mean 'maximum'"):
        check_stationary(of_gain, 1.0, right_root, expect="maximun")


@both_precisions
def test_more_parameters_than_a_whole_hessian_takes(dtype):
    wanted = RANDOM.lognormal(0, 1, 20_000)
    signs = np.where(np.arange(len(wanted)) == 77, -1, 1)

    def objective(s, signs=1):
        return -jnp.sum(signs * (wanted / s + jnp.log(s)))

    start = np.ones_like(wanted)
    assert stationary(objective, start, wanted, dtype)
    assert (
        "Entry [77]" in stationary(objective, start, wanted * (1 + (signs < 0) / 10), dtype).report
    )
    assert "saddle" in stationary(lambda s: objective(s, signs), start, wanted, dtype).report


def test_an_objective_with_only_a_reverse_rule():
    @jax.custom_vjp
    def square(a):
        return a * a

    square.defvjp(lambda a: (square(a), a), lambda a, g: (2 * a * g,))
    assert check_stationary(lambda a: square(square(a - 2) + 1), 0.0, 2.0)


def test_data_that_a_float32_program_holds_are_still_taken_in_float64():
    z = RANDOM.normal(size=50)

    def objective(mean):
        return jnp.sum((z - mean) ** 2)

    (program := jax.jit(objective))(0.0)
    assert check_stationary(objective, 1.0, z.mean()) and program(0.0) > 0
    rounded = z.astype(np.float32)
    check = check_gradient(lambda a: jnp.sum(a * rounded), z, z)
    assert not check and "data are float32" in check.report


def test_complex_parameters():
    def objective(c):
        return jnp.sum((c.real - 1) ** 2 + (c.imag - 2) ** 2)

    start = np.zeros(2, np.complex64)
    assert check_gradient(objective, start, jax.grad(objective)(start))
    assert check_stationary(objective, start, start + np.complex64(1 + 2j))
    assert not check_stationary(objective, start, start + np.complex64(1 - 2j))


@pytest.mark.parametrize(
    ("slip", "words"),
    [(np.negative, "sign is wrong"), (np.transpose, "transposed"), (lambda g: 2 * g, "2 times")],
)
def test_a_gradient_names_its_slip(slip, words):
    point = {"a": RANDOM.normal(size=(3, 3))}
    right = np.linalg.inv(point["a"]).T
    check = check_gradient(lambda p: jnp.linalg.slogdet(p["a"])[1], point, {"a": slip(right)})
    assert not check and words in check.report and "Entry ['a'][" in check.report


def test_an_unexplained_error_is_given_no_slip():
    check = check_gradient(lambda a: jnp.sum(a**3), Z, RANDOM.normal(size=100))
    assert not check and "slip" not in check.report


def test_the_auxiliary_function_of_em():
    def joint(means):
        return -((Z[:, None] - means[None]) ** 2) / 2

    def likelihood(means):
        return jax.nn.logsumexp(joint(means), axis=1).sum()

    now = np.array([-1.0, 2.0])
    gamma = np.exp(joint(now)) / np.exp(joint(now)).sum(axis=1, keepdims=True)
    assert check_auxiliary(likelihood, lambda m: jnp.sum(gamma * (joint(m) - np.log(gamma))), now)
    no_entropy = likelihood, lambda m: jnp.sum(gamma * joint(m)), now
    assert "up_to_constant" in check_auxiliary(*no_entropy).report
    assert check_auxiliary(*no_entropy, up_to_constant=True)
    hard = likelihood, lambda m: jnp.sum(gamma.round() * joint(m)), now
    assert not check_auxiliary(*hard, up_to_constant=True)


def test_a_check_is_still_a_tuple_of_three():
    check = check_stationary(of_variance, 0.1, 2.0)
    error, tolerance, leaf = check
    assert check == Check(error, tolerance, leaf)
    assert pickle.loads(pickle.dumps(check)).report == check.report != ""
