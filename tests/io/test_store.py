import dataclasses
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import msgspec
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from jaxnorm.errors import InputError
from jaxnorm.io.stored import store
from jaxnorm.io.stored.store import load_tree, save_tree
from jaxnorm.io.tables.given_features import GivenFeatures


class Pair(NamedTuple):
    left: object
    right: object = "default"


@dataclasses.dataclass(frozen=True)
class Box:
    item: object


class Setting(msgspec.Struct, kw_only=True):
    value: object


leaves = st.none() | st.booleans() | st.integers() | st.floats() | st.text()
leaves |= arrays.arrays(st.sampled_from("?bifd"), arrays.array_shapes(min_dims=0, min_side=0))
trees = st.recursive(
    leaves,
    lambda inner: (
        st.lists(inner)
        | st.tuples(inner, inner)
        | st.dictionaries(st.sampled_from(["type", "array", "tuple", ""]), inner)
        | st.builds(Pair, inner, inner)
        | st.builds(Box, inner)
        | st.builds(Setting, value=inner)
    ),
    max_leaves=8,
)


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(trees)
def test_any_tree_survives(tree):
    with tempfile.TemporaryDirectory() as folder, np.printoptions(floatmode="unique"):
        save_tree(Path(folder, "x"), tree, kind="test")
        assert repr(load_tree(Path(folder, "x"), types=[Pair, Box, Setting])) == repr(tree)


def test_device_arrays_and_views_keep_their_values(tmp_path):
    x = np.arange(6.0).reshape(2, 3)
    save_tree(tmp_path / "x", [jnp.asarray(x), x.T, x[:, ::2]], kind="test")
    loaded = load_tree(tmp_path / "x", types=[])
    assert [one.tolist() for one in loaded] == [x.tolist(), x.T.tolist(), x[:, ::2].tolist()]


def test_a_field_added_later_takes_its_default(tmp_path):
    save_tree(tmp_path / "x", NamedTuple("Pair", [("left", int)])(1), kind="test")
    assert load_tree(tmp_path / "x", types=[Pair]) == Pair(1, "default")


def test_what_is_refused(tmp_path, monkeypatch):
    path = tmp_path / "x"
    save_tree(path, Box(np.ones(4)), kind="test")
    good = path.read_bytes()
    with pytest.raises(InputError, match=r"test_store.*importing it runs its code"):
        load_tree(path, types=[Pair])
    save_tree(tmp_path / "ours", GivenFeatures(1, 10), kind="test")
    with pytest.raises(InputError, match="GivenFeatures, which is unknown"):
        load_tree(tmp_path / "ours", types=[])
    with pytest.raises(InputError, match="expected a saved system"):
        load_tree(path, types=[Box], kind="system")
    for data, message in [(good[:-1] + b"x", "checksum"), (good[:-1], "damaged"), (b"hi", "not a")]:
        path.write_bytes(data)
        with pytest.raises(InputError, match=message):
            load_tree(path, types=[Box])
    with monkeypatch.context() as patch:
        patch.setattr(store, "FORMAT", store.FORMAT + 1)
        save_tree(path, 1, kind="test")
    with pytest.raises(InputError, match="upgrade"):
        load_tree(path, types=[])
