"""No confident wrong answer: every kind of fault, in every public function of arrays.

`tests/calls/` holds a valid call of each, and `tests/calls/table.py` says how to write one.
"""

import importlib
import inspect
from collections import Counter
from functools import cache, reduce
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxnorm
from jaxnorm.errors import InputError

PURE = ("numerics", "features", "normalize", "gmm", "hmm", "transforms")
TABLES = [
    importlib.import_module(f"tests.calls.{path.stem}")
    for path in sorted(Path(__file__).with_name("calls").glob("*.py"))
]
CALLS = {name: call for table in TABLES for name, call in getattr(table, "CALLS", {}).items()}
EXEMPT = {name for table in TABLES for name in getattr(table, "EXEMPT", {})}


def function_of(name):
    return reduce(getattr, name.split()[0].split("."), jaxnorm)


def within(path, paths):
    return any(path == one or path.startswith(f"{one}.") for one in paths)


def path_of(keys):
    return jax.tree_util.keystr(keys, simple=True, separator=".")


def is_array(leaf):
    return isinstance(leaf, np.ndarray | np.generic | jax.Array | float)


def arrays_of(name):
    """The arrays and continuous settings of a call, by path."""
    leaves = jax.tree.leaves_with_path(CALLS[name].arguments)
    return {path_of(keys): np.asarray(leaf) for keys, leaf in leaves if is_array(leaf)}


def run(name, changes):
    """The call, with the values at some paths replaced."""
    arguments = jax.tree.map_with_path(
        lambda keys, leaf: changes.get(path_of(keys), leaf), CALLS[name].arguments
    )
    return function_of(name)(**arguments)


@cache
def jitted(name):
    return jax.jit(lambda arrays: run(name, arrays))


def result_of(name, changes):
    """The result with every array traced, so that one compilation serves all the tests."""
    return jitted(name)(arrays_of(name) | changes) if CALLS[name].traced else run(name, changes)


def refusal(name, changes, *, traced=False):
    """The message of the call's `InputError`, or None. Nothing is compiled."""
    try:
        if not CALLS[name].traced:
            run(name, changes)
        elif traced:
            jax.eval_shape(lambda arrays: run(name, arrays), arrays_of(name) | changes)
        else:
            jax.eval_shape(lambda: run(name, changes))
    except InputError as error:
        return str(error)
    return None


def assert_refused(name, path, value, *words, traced=False):
    message = refusal(name, {path: value}, traced=traced)
    assert message, f"{name} takes {path} of shape {np.shape(value)}: {value}"
    argument, _, field = path.partition(".")
    for word in (field if argument == "self" else argument, *words):
        assert str(word) in message, f"{name}, {path}: {message!r} does not say {word}"


def is_finite(result):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))


def with_first(array, value):
    changed = np.array(array)
    changed.flat[0] = value
    return changed


def weights_of(name):
    arrays = arrays_of(name)
    return next(((path, arrays[path]) for path in ("mask", "weights") if path in arrays), None)


def bad_values(name):
    """Each path, with a value that the function must not accept there."""
    call = CALLS[name]
    for path, array in arrays_of(name).items():
        last, values = path.rpartition(".")[2], []
        if array.dtype.kind == "f":
            values += [np.nan] if within(path, call.infinite) else [np.nan, np.inf]
            values += [-1] if last in ("mask", "weights", "states", "labels") else []
        elif last in ("states", "labels"):
            values += [-2, 25]
        elif last in ("classes", "label"):
            values += [-1, 25]
        if array.size and not within(path, call.unchecked):
            yield from ((path, with_first(array, value)) for value in values)
    for path, value in call.refused:
        array = arrays_of(name).get(path)
        whole = array is None or np.ndim(value)
        yield path, value if whole else with_first(array, value)


def each_call(having=lambda name: True):
    """A function's tests share a process, and so its compilation."""
    names = filter(having, CALLS)
    marked = [pytest.param(name, marks=pytest.mark.xdist_group(name.split()[0])) for name in names]
    return pytest.mark.parametrize("name", marked)


def test_every_public_function_of_arrays_has_a_call():
    public = set()
    for name in jaxnorm.__all__:
        value = getattr(jaxnorm, name)
        if value.__module__.split(".")[1] not in PURE:
            continue
        if not isinstance(value, type):
            public.add(name)
        elif issubclass(value, tuple):
            methods = inspect.getmembers(value, inspect.isfunction)
            public |= {f"{name}.{method}" for method, _ in methods if method[0] != "_"}
    called = {name.split()[0] for name in CALLS}
    assert not public - called - EXEMPT
    assert not EXEMPT - public


@each_call()
@pytest.mark.slow
def test_the_valid_call_passes(name):
    assert refusal(name, {}) is None
    result, shows = result_of(name, {}), CALLS[name].shows
    assert is_finite(result)
    assert not (shows and shows(result))


@each_call()
@pytest.mark.parametrize("traced", [False, True])
def test_a_wrong_rank_is_refused(name, traced):
    for path, array in arrays_of(name).items():
        if not within(path, CALLS[name].stacked):
            for wrong in [array[None], array[0]] if array.ndim else [np.tile(array, 2)]:
                assert_refused(name, path, wrong, wrong.shape, traced=traced)


@each_call()
@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.slow
def test_sizes_that_disagree_are_refused(name, traced):
    arrays = {p: a for p, a in arrays_of(name).items() if not within(p, CALLS[name].free)}
    uses = Counter(size for array in arrays.values() for size in array.shape)
    for path, array in arrays.items():
        for axis, size in enumerate(array.shape):
            if size > 1 and uses[size] > 1:
                # A size of 1 is the one that would broadcast.
                for wrong in (size + 1,) if within(path, CALLS[name].stacked) else (size + 1, 1):
                    resized = array.take(range(wrong), axis, mode="wrap")
                    assert_refused(name, path, resized, size, wrong, traced=traced)


@each_call()
def test_bad_values_are_refused(name):
    for path, value in bad_values(name):
        assert_refused(name, path, value)
    for path, array in arrays_of(name).items():
        assert_refused(name, path, array.astype(complex))


@each_call(lambda name: CALLS[name].traced)
@pytest.mark.slow
def test_bad_values_show_under_jit(name):
    """Settings and models that are not finite may go unused, and then do no harm."""
    shows, good = CALLS[name].shows, jax.tree.leaves(result_of(name, {}))
    hidden = []
    for path, value in bad_values(name):
        if path in arrays_of(name):
            result = result_of(name, {path: value})
            shown = not is_finite(result) or (shows and shows(result))
            unused = all(map(np.array_equal, good, jax.tree.leaves(result)))
            if not (shown or (unused and not np.isfinite(value).all())):
                hidden.append(f"{path}: {np.ravel(value)[0]}")
    assert not hidden, hidden


@each_call(weights_of)
def test_anything_may_lie_under_the_mask(name):
    own, weights = weights_of(name)
    clean = {own: with_first(weights, 0)}
    spoiled = dict(clean)
    for path, array in arrays_of(name).items():
        if path != own and len(weights) in array.shape and not within(path, CALLS[name].free):
            spoiled[path] = array.copy()
            frames = np.moveaxis(spoiled[path], array.shape.index(len(weights)), 0)
            frames[0] = np.nan if array.dtype.kind == "f" else 25
    assert refusal(name, spoiled) is None
    results = (jax.tree.leaves(result_of(name, changes)) for changes in (spoiled, clean))
    for ours, wanted in zip(*results, strict=True):
        np.testing.assert_allclose(ours, wanted, rtol=1e-6, equal_nan=False)


@each_call(weights_of)
def test_fractional_weights_are_honoured_or_refused(name):
    own, weights = weights_of(name)
    whole = np.ones_like(weights)
    fractional = {own: np.where(np.arange(len(weights)) % 2, whole, 0.25).astype(weights.dtype)}
    assert weights.dtype.kind == "f", "give the mask as floats"
    result = result_of(name, fractional) if CALLS[name].traced else None
    if refusal(name, fractional):
        assert result is None or not is_finite(result)
    else:
        results = (jax.tree.leaves(result_of(name, one)) for one in (fractional, {own: whole}))
        assert not all(map(np.allclose, *results))


def frame_labels(name):
    arrays = arrays_of(name)
    paths = [path for path in ("states", "labels") if path in arrays and weights_of(name)]
    return next((path for path in paths if arrays[path].dtype.kind == "i"), None)


@each_call(frame_labels)
def test_a_label_of_minus_one_has_no_weight(name):
    (own, weights), path = weights_of(name), frame_labels(name)
    unlabelled = {path: with_first(arrays_of(name)[path], -1)}
    assert refusal(name, unlabelled) is None
    changes = (unlabelled, {own: with_first(weights, 0)})
    for ours, wanted in zip(*(jax.tree.leaves(result_of(name, c)) for c in changes), strict=True):
        np.testing.assert_allclose(ours, wanted, rtol=1e-6, equal_nan=False)
