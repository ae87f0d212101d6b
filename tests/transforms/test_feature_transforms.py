"""The affine type, fMLLR, MLLT, and the gradient route beside them."""

import jax
import numpy as np
import optax
import pytest

from jaxnorm.drivers.estimation import estimate_speakers, total_mllt
from jaxnorm.errors import DataWarning, InputError
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.statistics import accumulate_moments
from jaxnorm.transforms.affine import Affine, Status
from jaxnorm.transforms.fmllr import accumulate_fmllr, estimate_fmllr
from jaxnorm.transforms.gradient import fmllr_objective, maximize, mllt_objective
from jaxnorm.transforms.mllr import adapt_means, estimate_mllr
from jaxnorm.transforms.mllt import accumulate_mllt, estimate_mllt, state_mllt

IDENTITY = Affine(np.eye(4, dtype=np.float32), np.zeros(4, np.float32))


def undo(x, matrix, bias):
    return (x - bias) @ np.linalg.inv(matrix).T


def iterate(step, objective, *data):
    """Compose closed-form steps, asserting that none lowers the true objective."""
    total, value = IDENTITY, jax.jit(objective)(IDENTITY, *data)
    for _ in range(25):
        total = total.then(step(total).transform)
        previous, value = value, jax.jit(objective)(total, *data)
        assert value >= previous - 1e-5
    return total, float(value)


def test_affine_composes_inverts_and_knows_its_determinant(planted, random):
    (matrix, bias), x = planted, random.normal(size=(5, 4))
    first, second = Affine(matrix, bias), Affine(matrix.T[:2], bias[:2])
    expected = (x @ matrix.T + bias) @ matrix[:, :2] + bias[:2]
    np.testing.assert_allclose(first.then(second).apply(x), expected, atol=1e-5)
    np.testing.assert_allclose(first.inverse().apply(first.apply(x)), x, atol=1e-5)
    assert first.log_det() == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-6)
    with pytest.raises(InputError, match="2 x 4 transform is not square"):
        second.inverse()


def test_affine_to_and_from_kaldis_layout(random):
    joined, x = random.normal(size=(3, 2, 5)).astype(np.float32), random.normal(size=4)
    stack = Affine.from_matrix(joined)
    np.testing.assert_allclose(stack.apply(x), joined @ np.append(x, 1), atol=1e-5)
    np.testing.assert_array_equal(stack.to_matrix(), joined)
    for linear, inputs in ((joined[0, :, :2], None), (joined[0], 5)):
        transform = Affine.from_matrix(linear, inputs=inputs)
        np.testing.assert_array_equal(transform.to_matrix(), np.pad(linear, ((0, 0), (0, 1))))
    with pytest.raises(InputError, match=r"\(3, 2, 5\), which is neither .* 3 inputs"):
        Affine.from_matrix(joined, inputs=3)
    with pytest.raises(
        InputError, match=r"stacks \(3,\) transforms, but x has leading axes \(2,\)"
    ):
        stack.apply(np.zeros((2, 7, 4)))
    with pytest.raises(InputError, match="singular"):
        Affine(np.ones((2, 2)), np.zeros(2)).inverse()


def test_wrong_sizes_are_named(gmm, draw):
    x, states = draw(gmm, 50)
    with pytest.raises(InputError, match=r"13 x 13 .* 91-dimensional"):
        Affine.identity(13).apply(np.zeros((5, 91)))
    with pytest.raises(InputError, match=r"49 frames .* 50"):
        accumulate_fmllr(gmm, x, states[1:])
    with pytest.raises(InputError, match=r"speaker 1: x has 3 dims but model has 4"):
        estimate_speakers(gmm, [(x, states, None), (x[:, 1:], states, None)])
    with pytest.raises(InputError, match=r"needs 4. states, but model has 24"):
        total_mllt(gmm, [(x, states + 24, None)])
    with pytest.raises(InputError, match="did you mean 'diagonal'"):
        estimate_speakers(gmm, [(x, states, None)], structure="diagonl")
    x[7, 2] = np.nan
    with pytest.raises(InputError, match=r"speaker 0: x\[7, 2\] is nan"):
        total_mllt(gmm, [(x, states, None)])


@pytest.mark.slow
def test_fmllr_recovers_a_planted_transform_as_do_lbfgs_and_adam(gmm, draw, planted):
    clean, states = draw(gmm)
    x = undo(clean, *planted)
    found, value = iterate(
        lambda total: estimate_fmllr(accumulate_fmllr(gmm, total.apply(x), states)),
        fmllr_objective,
        *(gmm, x, states),
    )
    np.testing.assert_allclose(np.column_stack(found), np.column_stack(planted), atol=0.04)
    for optimizer, steps in ((None, 60), (optax.adam(0.02), 200)):
        data = (gmm, x, states)
        best, values = maximize(fmllr_objective, IDENTITY, *data, optimizer=optimizer, steps=steps)
        assert values.max() == pytest.approx(value, abs=1e-4)
        np.testing.assert_allclose(best.matrix, found.matrix, atol=5e-3)


@pytest.mark.slow
def test_mllt_undoes_a_planted_mixing_as_does_the_gradient_route(gmm, draw, planted):
    clean, states = draw(gmm)
    x, mixed = undo(clean, planted[0], 0), gmm._replace(means=undo(gmm.means, planted[0], 0))
    found, value = iterate(
        lambda t: estimate_mllt(accumulate_mllt(adapt_means(mixed, t), t.apply(x), states)),
        mllt_objective,
        *(mixed, x, states),
    )
    np.testing.assert_allclose(found.matrix, planted[0], atol=0.06)
    _, values = maximize(
        mllt_objective, IDENTITY, mixed, x, states, optimizer=optax.adam(0.02), steps=200
    )
    assert values.max() == pytest.approx(value, abs=1e-3)


def mllt_of_states(x, states, count):
    shape = count, 1, x.shape[1]
    flat = Gmm(np.ones(shape[:2], "f"), np.zeros(shape, "f"), np.ones(shape, "f"))
    moments = accumulate_moments(flat, x.astype("f"), states, full=True)
    return np.asarray(jax.jit(state_mllt, static_argnames="iterations")(moments, iterations=40)[0])


def test_state_mllt_finds_the_axes_along_which_every_state_is_diagonal(random):
    # State 20 has no frames, and 21 has fewer than there are dimensions.
    states = np.append(random.integers(20, size=40_000), [21, 21])
    means, deviations = 3 * random.normal(size=(22, 4)), np.exp(0.6 * random.normal(size=(22, 4)))
    mixing = np.linalg.qr(random.normal(size=(4, 4)))[0] @ np.diag([1, 2, 0.5, 1])
    x = random.normal(means[states], deviations[states]) @ mixing.T
    # The order and the scale of the axes are free.
    unmixed = np.abs(mllt_of_states(x, states, 22) @ mixing)
    unmixed /= unmixed.max(axis=1, keepdims=True)
    assert sorted(unmixed.argmax(axis=1)) == [0, 1, 2, 3]
    assert np.sort(unmixed, axis=1)[:, :-1].max() < 0.03


def test_state_mllt_of_a_constant_dimension_can_be_inverted(random):
    x = random.normal(size=(2000, 4)) * [1, 1, 0, 1]
    matrix = mllt_of_states(x, random.integers(3, size=2000), 3)
    assert np.linalg.cond(matrix) < 10


@pytest.mark.slow
def test_speakers_of_any_length_match_the_pure_functions(gmm, draw, planted, random):
    x, states = draw(gmm)
    x, weights = undo(x, *planted), random.choice([0, 0.5, 1], len(x)).astype(np.float32)
    x[weights == 0], states[weights == 0] = np.nan, -1
    speakers = [(np.tile(x, (n, 1)), np.tile(states, n), np.tile(weights, n) / n) for n in (3, 1)]
    expected = estimate_fmllr(accumulate_fmllr(gmm, x, states, weights))
    estimate = estimate_speakers(gmm, speakers * 5)
    for ours, theirs in zip(jax.tree.leaves(estimate), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, [theirs] * 10, rtol=1e-4, atol=1e-4)
    whole = accumulate_mllt(gmm, x, states, 2 * weights)
    np.testing.assert_allclose(total_mllt(gmm, speakers).g, whole.g, rtol=1e-4, atol=0.05)


def test_degenerate_speakers_back_off_and_are_named(gmm, draw):
    x, states = draw(gmm, 600)
    flat = x.copy()
    flat[:, 1] = flat[:, 0]
    names = ["good", "stuck", "brief", "flat", "unaligned"]
    frames = [x, np.tile(x[:1], (600, 1)), x[:20], flat, x[:0]]
    speakers = [(own, states[: len(own)], None) for own in frames]
    with pytest.warns(DataWarning) as caught:
        estimate = estimate_speakers(gmm, speakers, names=names)
    expected = [Status.FULL, Status.BIAS, Status.BIAS, Status.DIAGONAL, Status.IDENTITY]
    assert estimate.status.tolist() == expected
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(estimate))
    np.testing.assert_array_equal(estimate.transform.matrix[[1, 2, 4]], [np.eye(4)] * 3)
    text = " ".join(str(warning.message) for warning in caught)
    assert "bias for stuck (600 frames), brief (20 frames)" in text
    assert "flat" in text and "unaligned" in text and "good" not in text


def test_prior_and_min_count_may_differ_by_speaker(gmm, draw, planted):
    x, states = draw(gmm, 600)
    speakers = [(undo(x, *planted), states, None)] * 4
    with pytest.warns(DataWarning, match=r"full to diagonal for speaker 3 \(600 frames\)"):
        estimate = estimate_speakers(
            gmm, speakers, prior=[0, 300, 1e8, 0], min_count=[0, 0, 0, 601]
        )
    with pytest.raises(InputError, match="prior has 2 values for 4 speakers"):
        estimate_speakers(gmm, speakers, prior=[0, 300])
    moved = np.abs(estimate.transform.matrix - np.eye(4)).max(axis=(1, 2))
    assert moved[0] > moved[1] > 0.01 > moved[2]
    assert estimate.gain[0] > estimate.gain[1] > estimate.gain[2] >= 0
    assert estimate.status.tolist() == [0, 0, 0, Status.DIAGONAL]


@pytest.mark.slow
def test_block_statistics_give_the_block_of_full_statistics(gmm, draw, planted):
    x, states = draw(gmm)
    x = undo(x, *planted)
    stats = accumulate_fmllr(gmm, x, states)
    masked = estimate_fmllr(stats, structure="block", blocks=2)
    cheap = estimate_speakers(gmm, [(x, states, None)], structure="block", blocks=2)
    assert masked.status == cheap.status[0] == Status.BLOCK
    assert not cheap.transform.matrix[0, :2, 2:].any()
    np.testing.assert_allclose(cheap.transform.matrix[0], masked.transform.matrix, atol=1e-4)
    np.testing.assert_allclose(cheap.transform.bias[0], masked.transform.bias, atol=1e-4)
    assert 0 < masked.gain < estimate_fmllr(stats).gain


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_blocks_are_honoured_with_the_full_structure(gmm, draw, planted):
    x, states = draw(gmm)
    x = undo(x, *planted)
    stats = accumulate_fmllr(gmm, x, states)
    wanted = estimate_fmllr(stats, structure="block", blocks=2).transform.matrix
    of_features = (
        estimate_fmllr(stats, blocks=2),
        estimate_speakers(gmm, [(x, states, None)], blocks=2),
    )
    for estimate in of_features:
        np.testing.assert_allclose(np.squeeze(estimate.transform.matrix), wanted, atol=1e-4)
    for estimate in (
        *of_features,
        estimate_mllr(gmm, accumulate_moments(gmm, x, states), blocks=2),
    ):
        assert estimate.status == Status.BLOCK
        assert not estimate.transform.matrix[..., :2, 2:].any()
    with pytest.raises(InputError, match="4 dimensions do not split into 3"):
        estimate_speakers(gmm, [(x, states, None)], structure="bias", blocks=3)


def test_statistics_of_the_other_transform_are_refused(gmm, draw):
    x, states = draw(gmm)
    with pytest.raises(InputError, match="those of fMLLR"):
        estimate_mllt(accumulate_fmllr(gmm, x, states))
    with pytest.raises(InputError, match="those of MLLT"):
        estimate_fmllr(accumulate_mllt(gmm, x, states))


def test_maximize_compiles_a_problem_once_and_sees_changed_values(compilations):
    def climb(rate):
        return maximize(objective, 0.0, optimizer=optax.sgd(rate), steps=1)[0]

    def objective(p):
        return -((p - targets) ** 2).sum() / 2

    targets = np.float32([1, 3])
    assert climb(0.5) == 2
    compilations.clear()
    targets = np.float32([2, 4])
    assert climb(0.5) == 3 and not compilations
    assert climb(0.25) == 1.5
    targets = np.float32([2, np.nan])
    with pytest.raises(InputError, match="nan at start"):
        climb(0.5)


def test_maximize_lets_the_objective_check_its_data(gmm, draw):
    x, states = draw(gmm, 50)
    with pytest.raises(InputError, match=r"needs 4. states"):
        maximize(fmllr_objective, IDENTITY, gmm, x, states + 24)


def test_far_from_the_origin_float32_gives_the_same_matrix(gmm, draw, planted):
    x, states = draw(gmm)
    x, far = undo(x, *planted), gmm._replace(means=gmm.means + 1000)
    near = estimate_fmllr(accumulate_fmllr(gmm, x, states)).transform.matrix
    shifted = estimate_fmllr(accumulate_fmllr(far, x + 1000, states)).transform.matrix
    np.testing.assert_allclose(shifted, near, atol=1e-3)


@pytest.mark.slow
def test_117_dimensions_with_3400_frames_gain_on_new_frames_given_a_prior(draw, random):
    means = random.normal(size=(200, 1, 117)).astype(np.float32)
    gmm = Gmm(np.ones((200, 1), np.float32), means, np.ones_like(means))
    clean, states = draw(gmm, 6800)
    x = undo(clean, np.eye(117) + random.normal(0, 0.02, (117, 117)), 0).astype(np.float32)
    stats = accumulate_fmllr(gmm, x[:3400], states[:3400])

    def held_out(matrix, bias):
        residuals = x[3400:] @ np.asarray(matrix).T + np.asarray(bias) - means[states[3400:], 0]
        return np.linalg.slogdet(matrix)[1] - np.square(residuals).sum(axis=1).mean() / 2

    plain, held = (estimate_fmllr(stats, prior=prior) for prior in (0.0, 1000.0))
    assert plain.status == held.status == Status.FULL
    assert held_out(*held.transform) > held_out(*plain.transform) > held_out(np.eye(117), 0)


@pytest.mark.slow
def test_1024_dimensions_work_in_blocks_and_are_refused_whole(draw, random):
    means = random.normal(size=(10, 1, 1024)).astype(np.float32)
    gmm = Gmm(np.ones((10, 1), np.float32), means, np.ones_like(means))
    x, states = draw(gmm, 2000)
    speakers = [(x / 2, states, None)]
    estimate = estimate_speakers(gmm, speakers, structure="block", blocks=256)
    np.testing.assert_allclose(estimate.transform.matrix[0], 2 * np.eye(1024), atol=0.3)
    with pytest.raises(InputError, match=r"1024 dimensions .* more blocks"):
        estimate_speakers(gmm, speakers)


@pytest.mark.slow
def test_gradients_pass_through_the_estimate_and_not_through_padding(gmm, draw, random):
    x, states = draw(gmm, 200)
    mask = np.arange(200) < 150
    x[~mask] = np.nan

    @jax.jit
    @jax.value_and_grad
    def loss(x):
        return estimate_fmllr(accumulate_fmllr(gmm, x, states, mask), sweeps=5).transform.log_det()

    slope, nudge = np.asarray(loss(x)[1]), 0.01 * random.normal(size=x.shape).astype(np.float32)
    assert np.isfinite(slope).all() and not slope[~mask].any()
    change = (loss(x + nudge)[0] - loss(x - nudge)[0]) / 2
    assert np.sum(slope * nudge) == pytest.approx(float(change), rel=0.02)


def test_no_frames_give_the_identity(gmm):
    x, states = np.zeros((0, 4), np.float32), np.zeros(0, np.int32)
    for estimate in (
        estimate_fmllr(accumulate_fmllr(gmm, x, states)),
        estimate_mllt(accumulate_mllt(gmm, x, states)),
        estimate_mllt(total_mllt(gmm, [])),
    ):
        assert estimate.status == Status.IDENTITY and estimate.gain == 0
        jax.tree.map(np.testing.assert_array_equal, estimate.transform, IDENTITY)


@pytest.mark.parametrize("components", [2, 5])
@pytest.mark.slow
def test_mllt_statistics_of_many_speakers_are_the_sum_over_frames_and_gaussians(components):
    random = np.random.default_rng(components)
    means, variances = 50 + random.normal(size=(3, components, 6)), 1 + random.random((3, 1, 6))
    weights = np.full((3, components), 1 / components)
    gmm = Gmm(*(own.astype("f") for own in (weights, means, variances + 0.1 * (means % 1))))
    states = random.integers(3, size=50_000)
    x, shares = random.normal(means[states, 0]).astype("f"), random.random(len(states))
    residuals, own = x[:, None] - means[states], gmm.variances[states].astype(float)
    gamma = np.exp(-0.5 * (residuals**2 / own + np.log(own)).sum(axis=2))
    gamma *= shares[:, None] / gamma.sum(axis=1, keepdims=True)
    expected = np.einsum("tmi,tmj,tmk->ijk", gamma[..., None] / own, residuals, residuals)
    speakers = list(zip(*(np.split(a, [0, 7, 40_000]) for a in (x, states, shares)), strict=True))
    found = total_mllt(gmm, speakers)
    np.testing.assert_allclose(found.g, expected, atol=1e-4 * expected.max())
    np.testing.assert_allclose(found.count, shares.sum(), rtol=1e-5)
