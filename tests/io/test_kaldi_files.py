import gzip
import pickle
import struct
import tracemalloc

import kaldi_native_io as native
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxnorm.errors import InputError
from jaxnorm.io.tables.reading import open_matrices, read_features
from jaxnorm.io.trained.alignments import read_alignment
from jaxnorm.io.trained.kaldi_model import read_kaldi_model
from scripts.fuzz_samples import FRAMES, kaldi_archive, kaldi_array, kaldi_model, sized

ONE = b"a \0B" + kaldi_array(FRAMES)


@pytest.fixture
def formats(test_data):
    return test_data / "kaldi" / "formats"


@pytest.fixture
def file(tmp_path):
    def write(data, name="no-extension"):
        (tmp_path / name).write_bytes(data)
        return tmp_path / name

    return write


def native_read(path):
    return {key: x.copy() for key, x in native.SequentialFloatMatrixReader(f"ark:{path}")}


def assert_same(ours, theirs, atol=0):
    assert list(ours) == list(theirs)
    for key, matrix in theirs.items():
        assert_allclose(ours[key], matrix, rtol=0, atol=atol, strict=True)


@pytest.mark.parametrize(
    ("name", "expected"),
    [(f"{name}.ark", f"{name}.expected.ark") for name in ("cm", "cm2", "cm3", "auto")]
    + [("range.scp", "range.expected.ark")]
    + [(name, "float.ark") for name in ("float.ark", "float.scp", "text.ark")],
)
def test_kaldis_own_files_read_to_kaldis_values(formats, name, expected):
    assert_same(read_features(formats / name), native_read(formats / expected), atol=1e-5)


def test_kaldis_htk_file(formats):
    expected = {"long": native_read(formats / "float.ark")["long"]}
    assert_same(read_features(formats / "long.htk"), expected)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_all_forms_mixed_in_one_archive(file, pack):
    ours = read_features(file(pack(kaldi_archive()), "misnamed.npz"))
    assert ours["u1"].dtype == np.float64
    ours["u1"] = ours["u1"].astype(np.float32)
    assert_same(ours, native_read(file(kaldi_archive())), atol=1e-6)


def test_an_empty_compressed_matrix_is_padded_by_kaldi(file):
    read = read_features(file(b"e \0BCM " + bytes(20) + ONE))
    assert read["e"].size == 0
    assert_array_equal(read["a"], FRAMES)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_text_archive_that_an_editor_saved(file, encoding, ending):
    text = "\nlettré\t[\n 1\t2.5e0 \n\n -3 4 ]\n\nb [ 5 6]".replace("\n", ending)
    expected = {"lettré": np.float32([[1, 2.5], [-3, 4]]), "b": np.float32([[5, 6]])}
    assert_same(read_features(file(text.encode(encoding))), expected)


@pytest.mark.parametrize("text", [False, True])
def test_a_bare_matrix_is_keyed_by_its_name(file, text):
    data = (b"" if text else b"\0B") + kaldi_array(FRAMES, text=text)
    assert_same(read_features(file(data, "final.mat")), {"final": FRAMES})


@pytest.mark.parametrize(
    ("ranges", "expected"),
    [
        ("[3:5]", FRAMES[3:6]),
        ("[0:0,1:2]", FRAMES[:1, 1:]),
        ("[:,0:1]", FRAMES[:, :2]),
        ("[7:10]", FRAMES[7:]),
    ],
)
def test_scp_ranges_include_their_ends(file, ranges, expected):
    file(ONE, "with space.ark")
    assert_same(read_features(file(f"k with space.ark:2{ranges}".encode())), {"k": expected})


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("k a.ark:2[5:3]", "line 1: range"),
        ("k a.ark:2[0:50]", "does not fit"),
        ("k a.ark:2[0:1,0:3]", "does not fit"),
        ("k a.ark:2[0:1,0:1,0:1]", "does not fit"),
        ("k a.ark:9999", "'k'.*out of date"),
        ("k a.ark:5", "'k', byte 5"),
        ("k gone.ark:2", "'k'.*no file 'gone.ark'"),
        ("k a.ark:2\nk a.ark:2", "line 2: duplicate key 'k'"),
    ],
)
def test_bad_scp_entries(file, line, message):
    file(ONE, "a.ark")
    with pytest.raises(InputError, match=message):
        read_features(file(line.encode()))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"m [\n1 2 3 4 5\n1 2 3 4\n1 2 3 4 5 ]\n", "'m', byte .*row 1 has 4 values.*has 5"),
        (b"m [\n1,5 2 ]\n", "'m', byte .*1,5"),
        (b"m [\n1 2\n3", "'m', byte 3: truncated"),
        (ONE[:-1], "'a', byte 17: truncated"),
        (ONE + b"b", "'b', byte"),
        (ONE + ONE, "duplicate key 'a'"),
        (b"m \0BFM " + sized(2**31 - 1, 40), "'m', byte 17.*2147483647 x 40"),
        (b"m \0BFM " + sized(-(2**31), 40), "'m', byte 17.*limits"),
        (b"m \0BDM " + sized(2**24, 40), "'m', byte 17: truncated"),
        (b"m \0BCM " + struct.pack("<ffii", 0, 1, 2**24, 40), "'m', byte.*truncated"),
        (b"m \0B" + sized(2**30), "'m', byte.*truncated"),
        (b"m \0B" + sized(2, 7, 7), "'m'.*alignment"),
        (ONE + b"p PKL" + pickle.dumps([1]), "'p', byte"),
        (gzip.compress(ONE)[:-9], "damaged gzip"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_damage_is_named_without_a_large_allocation(file, data, message):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            read_features(file(data))
        assert tracemalloc.get_traced_memory()[1] < 2**23
    finally:
        tracemalloc.stop()


def test_commands_run_only_when_allowed(file, tmp_path):
    mark = tmp_path / "ran"
    matrix = file(b"\0B" + kaldi_array(FRAMES), "m")
    listing = file(f"a touch {mark}; cat {matrix} |\n".encode())
    for source in (listing, f"ark,s,cs:touch {mark}; cat {file(ONE, 'one')} |"):
        with pytest.raises(InputError, match="--allow-commands"):
            read_features(source)
        assert not mark.exists()
        assert_same(read_features(source, allow_commands=True), {"a": FRAMES})
        mark.unlink()
    with pytest.raises(InputError, match="status 3: oh"):
        read_features("ark:echo oh >&2; exit 3 |", allow_commands=True)


@pytest.mark.parametrize("text", [False, True])
@pytest.mark.parametrize("split", [False, True])
def test_a_planted_model(file, text, split):
    means = np.random.default_rng(0).normal(size=(4, 2, 3))
    model = read_kaldi_model(file(kaldi_model(means, np.exp(means), text=text, split=split)))
    assert_allclose(model.gmm.means, means, rtol=1e-5)
    assert_allclose(model.gmm.variances, np.exp(means), rtol=1e-5)
    assert model.pdf_of_transition[1:].tolist() == (
        [1, 0, 3, 2] if split else [0, 0, 1, 1, 2, 2, 3, 3]
    )
    assert model.phone_of_transition[1:5].tolist() == [1, 1, 2, 2]


def test_unusable_models(file):
    ones = np.ones((2, 1, 3))
    good = kaldi_model(ones, ones, text=False, split=False)
    for data, message in [
        (ONE, "not a Kaldi GMM model"),
        (good[:-30], "truncated"),
        (good.replace(b"<DIMENSION>", b"<Nnet3>"), "found '<Nnet3>'"),
        (kaldi_model(ones, -ones, text=True, split=False), "pdf 0 has a weight, mean or variance"),
    ]:
        with pytest.raises(InputError, match=message):
            read_kaldi_model(file(data))


@pytest.mark.parametrize(
    ("name", "alignments"), [("final.mdl", "ali.ark"), ("final.txt.mdl", "ali.1.gz")]
)
def test_kaldis_model_gives_kaldis_pdfs_and_log_likelihoods(parity, name, alignments):
    model = read_kaldi_model(parity / name)
    with open_matrices(parity / alignments) as ids:
        for key, *pdfs in map(str.split, (parity / "pdf.txt").read_text().splitlines()):
            ours = model.pdf_of_transition[read_alignment(ids, key, range(1, 883))]
            assert ours.tolist() == list(map(int, pdfs))
    ((key, expected),) = native_read(parity / "loglikes.ark").items()
    ours = model.gmm.log_likelihoods(read_features(parity / "feats.ark")[key])
    assert_allclose(ours, expected, rtol=2e-5)


def test_alignments_in_any_form(file):
    data = b"a \0B" + sized(2, 4, 5) + b"b 4 5 \r\nc [ 4 5 ]\nempty\nd [ 4.5 ]\n"
    with open_matrices(file(data)) as ids:
        assert [read_alignment(ids, key, range(6)).tolist() for key in "abc"] == [[4, 5]] * 3
        assert read_alignment(ids, "empty", range(6)).size == 0
        for key, message in [("a", "frame 1 has id 5"), ("d", "id 4.5")]:
            with pytest.raises(InputError, match=message):
                read_alignment(ids, key, range(5))
