import io
import pickle
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import kaldi_native_io as native
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from numpy.testing import assert_allclose, assert_array_equal

from jaxnorm.errors import InputError
from jaxnorm.io.tables.reading import open_matrices, read_features
from jaxnorm.io.tables.writing import plan_output, write_features, write_output
from scripts.fuzz_samples import FRAMES, htk

seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)
keys = st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=12)


def matrices(dtypes):
    shapes = arrays.array_shapes(min_dims=2, max_dims=2, min_side=0, max_side=6)
    return arrays.arrays(st.sampled_from(dtypes), shapes)


def assert_same_values(read, written):
    assert read.dtype == written.dtype
    if read.size or written.size:
        assert_array_equal(read, written, strict=True)


@pytest.mark.parametrize(
    ("target", "source", "dtypes"),
    [
        ("{}/x.ark", "{}/x.ark", "fd"),
        ("{}/x.ark.gz", "{}/x.ark.gz", "fd"),
        ("{}/x.scp", "{}/x.scp", "fd"),
        ("{}/x.npz", "{}/x.npz", "fd"),
        ("{}/x/", "{}/x", "fd"),
        ("ark,t:{}/x", "ark:{}/x", "f"),
        ("ark,t,scp:{0}/x,{0}/y", "scp:{}/y", "f"),
        ("htk:{}/x", "{}/x", "f"),
    ],
)
@seeded
@given(data=st.data())
@pytest.mark.slow
def test_collections_survive(target, source, dtypes, data):
    features = data.draw(st.dictionaries(keys, matrices(dtypes), min_size=1, max_size=4))
    with tempfile.TemporaryDirectory() as folder:
        write_features(target.format(folder), features)
        read = read_features(source.format(folder))
    assert read.keys() == features.keys()
    for key, matrix in features.items():
        assert_same_values(read[key], matrix)


@pytest.mark.parametrize(("name", "dtypes"), [("m.mat", "fd"), ("m.npy", "fd"), ("m.htk", "f")])
@seeded
@given(data=st.data())
@pytest.mark.slow
def test_single_matrices_survive(name, dtypes, data):
    matrix = data.draw(matrices(dtypes))
    with tempfile.TemporaryDirectory() as folder:
        write_features(Path(folder, name), {"any": matrix})
        assert_same_values(read_features(Path(folder, name))["m"], matrix)


@pytest.mark.parametrize("options", ["ark,scp", "ark,t,scp"])
def test_kaldi_native_io_reads_what_we_write(tmp_path, options):
    features = {"b": FRAMES, "empty": FRAMES[:0], "a": FRAMES.T.astype(float)}
    write_features(f"{options}:{tmp_path}/x.ark,{tmp_path}/x.scp", features)
    for source in (f"ark:{tmp_path}/x.ark", f"scp:{tmp_path}/x.scp"):
        read = {key: x.copy() for key, x in native.SequentialFloatMatrixReader(source)}
        assert list(read) == list(features)
        assert read["empty"].size == 0
        assert_array_equal(read["b"], FRAMES)
        assert_array_equal(read["a"], FRAMES.T)


def test_others_read_our_single_matrices_and_npz(tmp_path):
    for name in ("x.mat", "x.htk", "x.npy", "x.npz"):
        write_features(tmp_path / name, {"k": FRAMES})
    assert_array_equal(native.FloatMatrix.read(str(tmp_path / "x.mat")).numpy(), FRAMES)
    assert_array_equal(np.load(tmp_path / "x.npy"), FRAMES)
    assert_array_equal(np.load(tmp_path / "x.npz")["k"], FRAMES)
    (tmp_path / "list").write_text(f"k {tmp_path}/x.htk\n")
    with native.RandomAccessHtkMatrixReader(f"scp:{tmp_path}/list") as reader:
        assert_array_equal(reader["k"][0], FRAMES)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("checksum", [False, True])
def test_htk_kind_and_period_survive(tmp_path, order, compressed, checksum):
    mfcc_0_d = 6 | 0o400 | 0o20000
    data = htk(FRAMES, order, compressed=compressed, checksum=checksum, kind=mfcc_0_d)
    (tmp_path / "in").write_bytes(data)
    with open_matrices(tmp_path / "in") as read:
        assert_allclose(x := read.matrix("in"), FRAMES, atol=1e-4 * compressed)
        write_output(plan_output(tmp_path / "out", read.format), iter([("in", x)]), like=read)
    expected = htk(x, ">", compressed=False, checksum=False, kind=mfcc_0_d)
    assert (tmp_path / "out").read_bytes() == expected
    (tmp_path / "in").write_bytes(data[:-5])
    with pytest.raises(InputError, match="truncated"):
        read_features(tmp_path / "in")


@pytest.mark.parametrize("dtype", [">f4", "<f2", "i2", ">f8"])
def test_numpy_arrays_of_any_layout(tmp_path, dtype):
    matrix = np.asfortranarray(np.arange(6).reshape(2, 3).astype(dtype))
    np.savez_compressed(tmp_path / "x.npz", k=matrix)
    assert_array_equal(read_features(tmp_path / "x.npz")["k"], matrix)


def test_pickles_are_never_loaded(tmp_path):
    class Marker:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    np.save(tmp_path / "a.npy", np.array([[Marker()]]))
    np.savez(tmp_path / "b.npz", k=np.array([[Marker()]]))
    (tmp_path / "c.npy").write_bytes(pickle.dumps(Marker()))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(InputError, match=r"pickle, which is never loaded"):
            read_features(tmp_path / name)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("shape", "message"),
    [((2**31, 40), "limits"), ((2**24, 40), "truncated"), ((2, 2, 2), "shape"), ((2,), "vector")],
)
def test_unusable_numpy_headers(tmp_path, shape, message):
    member = io.BytesIO()
    header = {"descr": "<f4", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(member, header)
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive:
        archive.writestr("k.npy", member.getvalue() + bytes(32))
    with pytest.raises(InputError, match=f"'k'.*{message}"):
        read_features(tmp_path / "x.npz")


def test_odd_keys_stay_inside_the_folder(tmp_path):
    features = dict.fromkeys(["../x", "/y", "<script>", "=1+1", "..", "%2F", "a.gz"], FRAMES)
    write_features(f"{tmp_path}/deep/out/", features)
    assert {path.parent for path in tmp_path.rglob("*.npy")} == {tmp_path / "deep/out"}
    assert read_features(tmp_path / "deep/out").keys() == features.keys()


def test_a_folder_of_mixed_files_drops_nothing_silently(tmp_path):
    write_features(tmp_path / "sub/many.ark", {"a": FRAMES, "b": FRAMES})
    write_features(tmp_path / "c.htk", {"c": FRAMES})
    (tmp_path / "notes").write_text("utterances 3\n")
    (tmp_path / ".DS_Store").write_bytes(bytes(40))
    assert set(read_features(tmp_path)) == set("abc")
    (tmp_path / "d.npy").write_bytes(b"")
    with pytest.raises(InputError, match=r"d\.npy"):
        read_features(tmp_path)


@pytest.mark.parametrize(
    ("name", "features", "message"),
    [
        ("x.ark", {"a b": FRAMES}, "no spaces"),
        ("x.npz", [("a", FRAMES), ("a", FRAMES)], "duplicate"),
        ("x.npz", [FRAMES], "string keys"),
        ("x.npz", {"a": FRAMES[0]}, r"\[frames, dims\]"),
        ("x.npz", {"a": [[1.0], [1.0, 2.0]]}, "a: .*rows"),
        ("x.npy", {"a": FRAMES, "b": FRAMES}, "exactly one"),
        ("x.htk", {"a": np.zeros((1, 9000))}, "8191"),
    ],
)
def test_what_cannot_be_written_leaves_nothing(tmp_path, name, features, message):
    with pytest.raises(InputError, match=message):
        write_features(tmp_path / name, features)
    assert not list(tmp_path.iterdir())


def test_writing_to_a_command(tmp_path):
    target = f"ark:| gzip -c > {tmp_path}/x"
    with pytest.raises(InputError, match="--allow-commands"):
        write_features(target, {"a": FRAMES})
    write_features(target, {"a": FRAMES}, allow_commands=True)
    assert_array_equal(read_features(tmp_path / "x")["a"], FRAMES)
    with pytest.raises(InputError, match="status 4"):
        write_features("ark:| exit 4", {"a": FRAMES}, allow_commands=True)


@pytest.mark.slow
def test_a_short_seeded_fuzz_of_every_parser():
    script = Path(__file__).parents[2] / "scripts" / "fuzz.py"
    done = subprocess.run([sys.executable, script, "--count", "40"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
