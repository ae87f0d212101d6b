"""Run by `test_meshes.py`, on four virtual devices. It prints what fails."""

import sys
import traceback
from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxnorm
from tests.calls.models import GMM, HARD
from tests.test_bad_input import CALLS, arrays_of, run

DEVICES = 4
jax.config.update("jax_num_cpu_devices", DEVICES)
jax.config.update("jax_disable_most_optimizations", True)

MESH = jax.make_mesh((DEVICES,), ("data",))
CONTEXTS = nullcontext, partial(jax.set_mesh, MESH)
SPEAKERS = np.random.default_rng(0).normal(size=(DEVICES, *HARD["x"].shape)).astype("f")


def split(tree):
    return jax.device_put(tree, NamedSharding(MESH, PartitionSpec("data")))


def assert_close(found, wanted):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-3)


def assert_split(tree):
    assert all(leaf.sharding.spec[0] == "data" for leaf in jax.tree.leaves(tree))


def stacked(name):
    """The call's arrays for each speaker, whose frames have a scale of their own."""
    stacks = {path: np.stack([array] * DEVICES) for path, array in arrays_of(name).items()}
    for path in stacks.keys() & {"x", "y", "log_likelihoods"}:
        stacks[path] *= np.linspace(0.7, 1, DEVICES, dtype="f")[:, None, None]
    return stacks


def traces(name):
    for context in CONTEXTS:
        stacks = split(stacked(name))
        with context():
            traced = jax.jit(jax.vmap(partial(run, name))).trace(stacks)
        assert all(result.sharding.spec[0] == "data" for result in traced.jaxpr.out_avals)


def traces_with_frames_split(name):
    arrays = arrays_of(name)
    frames = {path: one for path, one in arrays.items() if one.shape[:1] == HARD["states"].shape}
    for context in CONTEXTS:
        with context():
            jax.jit(partial(run, name)).trace(arrays | split(frames))


def agrees(name):
    each = jax.jit(jax.vmap(partial(run, name)))
    found, wanted = each(split(stacked(name))), each(stacked(name))
    if name == "fit_fmllr_basis":  # the directions that no gradient spans are not unique
        spanned = len(arrays_of(name)["gradients"])
        found, wanted = (np.asarray(basis.directions)[:, :spanned] for basis in (found, wanted))
    assert_close(found, wanted)


def takes_whole_arrays(name):
    """A function that runs on the host, given what lies on every device."""
    whole = jax.device_put(arrays_of(name), NamedSharding(MESH, PartitionSpec()))
    for context in CONTEXTS:
        with context():
            found = run(name, whole)
        assert_close(found, run(name, jax.device_get(whole)))


def adapted(x):
    stats = jaxnorm.accumulate_fmllr(jax.tree.map(jnp.asarray, GMM), x, HARD["states"])
    return jaxnorm.estimate_fmllr(stats, sweeps=2).transform.apply(x)


def online(x):
    normalizer = jaxnorm.online_normalizer("gaussianize", window=8)
    return normalizer.update(normalizer.init(x.shape[1]), x)[1]


def climbed(x):
    centre, _ = jaxnorm.maximize(lambda p, x: -jnp.square(x - p).mean(), 0.0, x, steps=2)
    return x - centre


def speakers_or_frames_stay_split(function):
    """Under `jit` or not, and with `jax.set_mesh` or not."""
    for form, x in (jax.vmap(function), SPEAKERS), (function, SPEAKERS[0]):
        wanted = form(x)
        for context in CONTEXTS:
            with context():
                found = form(split(x)), jax.jit(form)(split(x))
            assert_close(found, (wanted, wanted))
            assert_split(found)


def gradients_agree(function):
    slope = jax.jit(jax.grad(lambda x: (jax.vmap(function)(x) ** 3).mean(axis=(1, 2)).sum()))
    wanted = slope(SPEAKERS)
    with jax.set_mesh(MESH):
        assert_close(slope(split(SPEAKERS)), wanted)


def what_ignores_the_frames_joins_them(fitted):
    x = SPEAKERS[0]
    assert_close(fitted.log_derivative(split(x)) + split(x), fitted.log_derivative(x) + x)


def bad_values_are_refused(function):
    with np.testing.assert_raises(jaxnorm.InputError):
        function(split(np.full((DEVICES, 1), np.nan, "f")))


TRACED = [name for name, call in CALLS.items() if call.traced and arrays_of(name)]
CHECKS = {
    "traces": [(check, name) for name in TRACED for check in (traces, traces_with_frames_split)],
    "agrees": [(agrees, name) for name in TRACED],
    "stays split": [
        (speakers_or_frames_stay_split, jaxnorm.gaussianize),
        (speakers_or_frames_stay_split, adapted),
        (speakers_or_frames_stay_split, online),
        (speakers_or_frames_stay_split, climbed),
        *((takes_whole_arrays, name) for name, call in CALLS.items() if not call.traced),
        (gradients_agree, adapted),
        (what_ignores_the_frames_joins_them, jaxnorm.Standardizer(*HARD["x"][:2] ** 2)),
        (bad_values_are_refused, jaxnorm.gaussianize),
    ],
}

for check, subject in CHECKS[sys.argv[1]]:
    try:
        check(subject)
    except Exception:
        print(check.__name__, subject, traceback.format_exc(-3))
