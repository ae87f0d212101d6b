import gzip
import os
import re
import subprocess
import sys
import tracemalloc
from contextlib import suppress
from pathlib import Path

import kaldi_native_io as native
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from jaxnorm.cli.main import main
from jaxnorm.drivers import stream as feature_stream
from jaxnorm.drivers import stream_normalizers
from jaxnorm.io.stored.store import save_tree
from jaxnorm.io.tables.reading import read_features
from jaxnorm.io.tables.writing import write_features
from jaxnorm.transforms.affine import Affine
from scripts.fuzz_samples import htk

COMMAND = [sys.executable, "-c", "import sys; from jaxnorm.cli.main import main; sys.exit(main())"]
RANDOM = np.random.default_rng(0)
# Two speakers, interleaved and unsorted.
FEATURES = {
    key: RANDOM.gamma(2, 1 + index, (20 + index, 3)).astype(np.float32)
    for index, key in enumerate(["b2", "a1", "b1", "a2"])
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_features("in.scp", FEATURES)
    Path("utt2spk").write_text("".join(f"{key} {key[0]}\n" for key in FEATURES))


def run(line):
    assert main(line.split()) == 0


def pooled(features, prefix=""):
    return np.concatenate([x for key, x in features.items() if key.startswith(prefix)])


def ranked(x):
    return special.ndtri((stats.rankdata(x, axis=0) - 0.5) / len(x))


@pytest.mark.parametrize(("method", "expected"), [("mvn", stats.zscore), ("gaussianize", ranked)])
@pytest.mark.parametrize(
    ("flags", "groups"),
    [("", list(FEATURES)), ("--utt2spk utt2spk", "ab"), ("--utt2spk utt2spk --per global", [""])],
)
@pytest.mark.slow
def test_each_scope_in_the_order_of_the_input(monkeypatch, method, expected, flags, groups):
    monkeypatch.setattr(feature_stream, "_CHUNK_VALUES", 1)
    run(f"normalize in.ark out.npz --method {method} {flags}")
    out = dict(np.load("out.npz"))
    assert list(out) == list(FEATURES)
    for group in groups:
        assert_allclose(pooled(out, group), expected(pooled(FEATURES, group)), atol=1e-5)


@pytest.mark.parametrize("flags", ["", "--save fit"])
@pytest.mark.slow
def test_long_groups_go_by_strips_of_columns(monkeypatch, flags):
    monkeypatch.setattr(stream_normalizers, "_WHOLE_VALUES", 1)
    monkeypatch.setattr(stream_normalizers, "_STRIP", 2)
    x = FEATURES["a1"]
    write_features("x.npy", {"x": x})
    write_features("ref.npy", {"ref": x**2 + np.float32([10, 20, 30])})
    run(f"normalize x.npy out.npy --method heq --reference ref.npy {flags}")
    assert_allclose(np.load("out.npy"), np.load("ref.npy"), rtol=1e-4)


def test_doubles_stay_doubles_and_empty_utterances_stay(capsys):
    x = 1e9 + FEATURES["a1"].astype(float)
    write_features("d.ark", {"empty": x[:0], "x": x})
    run("normalize d.ark out.ark --method cmn")
    out = read_features("out.ark")
    assert_allclose(out["x"], x - x.mean(axis=0), atol=1e-6)
    assert out["empty"].size == 0
    assert (
        "warning: these utterances have no frames, and stay empty: empty" in capsys.readouterr().err
    )


@pytest.mark.slow
def test_a_large_global_fit_uses_an_even_sample_in_any_order(monkeypatch, capsys):
    monkeypatch.setattr(feature_stream, "_SAMPLE_VALUES", 3 * 2048)
    monkeypatch.setattr(feature_stream, "_CHUNK_VALUES", 4000)
    drifting = {
        f"u{i}": np.random.default_rng(i).normal(i, 1, (900, 3)).astype("f") for i in range(9)
    }
    write_features("a.ark", drifting)
    write_features("b.ark", reversed(drifting.items()))
    for name in "ab":
        run(f"normalize {name}.ark {name}.npz --method gaussianize --per global")
    assert "fitted on 2048 frames" in capsys.readouterr().err
    assert_array_equal(np.load("a.npz")["u3"], np.load("b.npz")["u3"])
    assert_allclose(
        *map(special.ndtr, (pooled(np.load("a.npz")), ranked(pooled(drifting)))), atol=0.04
    )
    run("normalize a.ark a.npz --method mvn --per global")
    assert_allclose(pooled(np.load("a.npz")), stats.zscore(pooled(drifting)), atol=1e-4)


@pytest.mark.parametrize("per", ["speaker", "global"])
@pytest.mark.slow
def test_memory_follows_the_speaker_on_an_interleaved_pipe(monkeypatch, per):
    monkeypatch.setattr(feature_stream, "_CHUNK_VALUES", 2**16)
    monkeypatch.setattr(feature_stream, "_SAMPLE_VALUES", 2**16)
    x = RANDOM.normal(size=(1024, 16)).astype(np.float32)
    write_features("big.ark", ((f"u{i}", x) for i in range(600)))
    write_features("small.ark", ((f"u{i}", x) for i in range(0, 600, 75)))
    Path("utt2spk").write_text("".join(f"u{i} s{i % 150}\n" for i in range(600)))
    flags = ["out.ark", "--method=cmn", "--utt2spk=utt2spk", f"--per={per}", "--allow-commands"]
    assert main(["normalize", "small.ark", *flags]) == 0  # compiles
    tracemalloc.start()
    try:
        assert main(["normalize", "ark:cat big.ark |", *flags]) == 0
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < Path("big.ark").stat().st_size / 3
    assert_allclose(read_features("out.ark")["u599"], x - x.mean(axis=0), atol=1e-5)


@pytest.mark.slow
def test_saved_in_one_process_and_loaded_in_a_pipe():
    run("normalize in.ark out.ark --method gaussianize --utt2spk utt2spk --save fit")
    line = ["normalize", "ark:-", "ark:-", "--load", "fit", "--utt2spk", "ark:utt2spk"]
    data = gzip.compress(Path("in.ark").read_bytes())
    done = subprocess.run([*COMMAND, *line], input=data, capture_output=True, check=True)
    assert done.stdout == Path("out.ark").read_bytes()
    assert_allclose(pooled(read_features("out.ark"), "a"), ranked(pooled(FEATURES, "a")), atol=1e-5)


def test_a_saved_global_normalizer_applies_to_new_data():
    run("normalize in.ark out.ark --method mvn --per global --save fit")
    write_features("new.npy", {"new": 2 * FEATURES["a1"]})
    run("normalize new.npy out.npy --load fit")
    assert_allclose(np.load("out.npy"), stats.zmap(2 * FEATURES["a1"], pooled(FEATURES)), atol=1e-5)


@pytest.mark.slow
def test_a_reference_from_features_or_saved():
    write_features("ref.npz", {key: 100 + x for key, x in FEATURES.items()})
    run("normalize in.ark a.ark --method transport --reference ref.npz --save-reference ref")
    run("normalize in.ark b.ark --method transport --reference ref")
    assert Path("a.ark").read_bytes() == Path("b.ark").read_bytes()
    means = read_features("a.ark")["a1"].mean(axis=0)
    assert_allclose(means, 100 + pooled(FEATURES).mean(axis=0), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mvn", "gaussianize"])
def test_any_fitted_method_takes_a_reference(method):
    target = {key: 100 + 3 * x for key, x in FEATURES.items()}
    write_features("ref.npz", target)
    flags = f"--method {method} --per global"
    run(f"normalize in.ark a.ark {flags} --reference ref.npz --save-reference ref")
    run(f"normalize in.ark b.ark {flags} --reference ref --save fit")
    run("normalize in.ark c.ark --load fit")
    run(f"normalize in.ark d.ark {flags} --save-reference own")
    for name, wanted in ("a", target), ("b", target), ("c", target), ("d", FEATURES):
        assert_allclose(pooled(read_features(f"{name}.ark")), pooled(wanted), atol=0.01)


def test_stored_statistics_map_to_a_reference():
    write_features("ref.npz", {key: 100 + 3 * x for key, x in FEATURES.items()})
    flags = "--method mvn --per global"
    run(f"normalize in.ark a.ark {flags} --save-cmvn stats")
    run(f"normalize in.ark b.ark {flags} --load-cmvn stats --reference ref.npz")
    assert_allclose(pooled(read_features("b.ark")), 100 + 3 * pooled(FEATURES), atol=1e-3)
    for refused in "--method sliding-mvn", "--load fit":
        assert main(f"normalize in.ark c.ark {refused} --reference ref.npz".split()) == 1


def test_cmvn_statistics_are_kaldis(parity):
    flags = f"--method cmn --utt2spk {parity}/utt2spk --load-cmvn {parity}/cmvn.ark"
    run(f"normalize {parity}/mfcc.ark out.ark {flags} --save-cmvn ours.ark")
    ours, feats = read_features("ours.ark"), read_features(parity / "feats.ark")
    for speaker, statistics in read_features(parity / "cmvn.ark").items():
        assert_allclose(ours[speaker], statistics, rtol=1e-6, strict=True)
    assert_allclose(pooled(read_features("out.ark")), pooled(feats)[:, :13], atol=1e-4)


@pytest.mark.slow
def test_features_are_kaldis(test_data, parity):
    run(f"features {test_data}/an4/wav/an4_clstk/fash/an251-fash-b.wav out.npy --deltas 2")
    ours, key = np.load("out.npy"), "fash-an251-b"
    assert_allclose(ours[:, :13], read_features(parity / "mfcc.ark")[key], atol=0.02)
    assert_allclose(ours[:, 13:], read_features(parity / "feats.ark")[key][:, 13:], atol=0.02)


@pytest.mark.slow
def test_a_data_directory_gives_a_complete_one(monkeypatch):
    Path("data").mkdir()
    soundfile.write("data/my take.flac", RANDOM.normal(0, 0.1, 8000), 8000)
    tables = {"wav.scp": "r my take.flac", "segments": "b r 0.5 -1\r\na r 0 0.5"}
    tables |= {"text": "b\tTWO\r\na ONE", "spk2utt": "s b a", "cmvn.scp": "s stale.ark:2"}
    for name, text in tables.items():
        Path("data", name).write_bytes(text.encode("utf-16"))
    run("normalize data out --method cmn --kind fbank --bins 10")
    written = {
        path.name: path.read_text() for path in Path("out").glob("*") if path.suffix != ".ark"
    }
    assert written["text"] == "a ONE\nb TWO\n"
    assert (written["utt2spk"], written["spk2utt"]) == ("a s\nb s\n", "s a b\n")
    assert written["utt2num_frames"] == "a 48\nb 48\n"
    monkeypatch.chdir("out")
    shapes = [(key, x.shape) for key, x in native.SequentialFloatMatrixReader("scp:feats.scp")]
    assert shapes == [("a", (48, 10)), ("b", (48, 10))]
    assert_allclose(read_features("cmvn.scp")["s"][0], [0] * 10 + [96], atol=1e-3)
    run("info .")


@pytest.mark.parametrize("stored", [False, True])
def test_apply_by_speaker(stored):
    matrices = {name: RANDOM.normal(size=(2, 4)).astype("f") for name in "ab"}
    if stored:
        save_tree(
            "t", {k: Affine(m[:, :3], m[:, 3]) for k, m in matrices.items()}, kind="transform"
        )
    else:
        write_features("ark,t:t", matrices)
    run("apply t in.scp out.ark --utt2spk utt2spk")
    for key, y in read_features("out.ark").items():
        assert_allclose(y, np.c_[FEATURES[key], np.ones(len(y))] @ matrices[key[0]].T, atol=1e-5)


@pytest.mark.parametrize("key", ["", "global"])
def test_apply_one_linear_matrix(key):
    Path("t").write_text(key + " [ 0 0 2\n 1 0 0 ]")
    run("apply t in.ark out.ark")
    assert_array_equal(read_features("out.ark")["a1"], FEATURES["a1"][:, [2, 0]] * [2, 1])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("normalize in.ark in.ark --method cmn", "would replace the input"),
        ("normalize in.scp ./in.ark --method cmn", "would replace the input"),
        ("normalize in.ark link.ark --method cmn", "would replace the input"),
        ("normalize in.ark in.scp --method cmn", "would replace the input"),
        ("normalize in.ark utt2spk --method cmn --utt2spk utt2spk", "would replace the input"),
        ("normalize in.ark out --method cmn --save in.ark", "would replace the input"),
        ("normalize in.ark out --method cmn --save out", "two outputs"),
        ("normalize in.ark out --method cmn --save in.ark/x", "in.ark"),
        ("normalize inn.ark out --method cmn", "did you mean 'in.ark'"),
        ("normalize in.ark out --method gausianize", "did you mean 'gaussianize'"),
        ("normalize in.ark out", "--method"),
        ("normalize in.ark out --method cmn --per speaker", "--utt2spk"),
        ("normalize in.ark out --method cmn --kind plp", "holds features already"),
        ("normalize in.ark out --method cmn --load-cmvn t.mat", "not CMVN statistics"),
        ("normalize in.ark out --method sliding-mvn --save f", "within each utterance"),
        ("normalize in.ark out --load in.scp", "saved by jaxnorm"),
        ("normalize in.ark scp:out --method cmn", "needs its archive"),
        ("normalize nan.ark out --method cmn", "'bad': frame 1, dimension 2 is nan"),
        ("normalize mixed.ark out --method cmn", "'b' has 2 dimensions but 'a' has 3"),
        ("normalize in.ark out --method cmn --save ..", "is a folder"),
        ("normalize x.csv out --method cmn", "bare numbers"),
        ("normalize empty out --method cmn", "is empty"),
        ("apply t.mat in.ark out", "13 x 13 transform cannot take the 3-dimensional"),
        ("apply mixed.ark in.ark out", "give --utt2spk"),
        ("apply t.mat in.ark t.mat", "would replace the input"),
    ],
)
def test_mistakes_get_one_line_and_change_nothing(capsys, line, message):
    Path("link.ark").symlink_to("in.ark")
    Path("empty").touch()
    np.savetxt("x.csv", FEATURES["a1"], delimiter=",")
    Path("nan.ark").write_text("good [ 1 2 3 ]\nbad [ 1 2 3\n 4 5 nan ]")
    Path("mixed.ark").write_text("a [ 1 2 3 ]\nb [ 1 2 ]")
    write_features("t.mat", {"t": np.eye(13)})
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(line.split()) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_info_lists_every_problem_at_once(capsys):
    Path("data").mkdir()
    write_features("x.scp", {**FEATURES, "nan": [[0, np.nan, 0]], "narrow": [[1.0]]})
    Path("data/feats.scp").write_text(Path("x.scp").read_text() + "lost gone.ark:3\na1 x.ark:3\n")
    Path("data/wav.scp").write_text("a1 sox x.wav -t wav - |\na2 none.wav\n")
    Path("data/utt2spk").write_text("a1 a\na2 a b\n")
    assert main(["info", "data"]) == 1
    out = capsys.readouterr().out
    expected = ["duplicate key 'a1'", "'gone.ark'", "dimension 1 is nan", "'narrow' has 1"]
    expected += ["--allow-commands", "none.wav", "expected UTTERANCE SPEAKER", "no speaker for"]
    assert [text for text in expected if text not in out] == []


def test_an_htk_kind_is_kept_only_while_it_holds(capsys):
    Path("in.mfc").write_bytes(htk(FEATURES["a1"], ">", compressed=True, checksum=True))
    write_features("t.mat", {"t": np.eye(2, 3)})
    run("features in.mfc same.mfc")
    run("apply t.mat in.mfc narrow.mfc")
    run("info same.mfc narrow.mfc")
    assert re.findall(r"\w+ every .*", capsys.readouterr().out) == [
        "MFCC every 5 ms",
        "USER every 5 ms",
    ]


def test_info_describes_what_is_sound(capsys):
    save_tree("fit", Affine(np.eye(2), np.zeros(2)), kind="transform")
    run("info in.scp fit utt2spk")
    words = " ".join(capsys.readouterr().out.split())
    for fact in ("frames 86 (20 to 23", "dimensions 3", "matrix float64 [2, 2]", "text table"):
        assert fact in words


def test_help_imports_no_numerical_library():
    code = "import sys; from jaxnorm.cli.main import build_parser; build_parser().format_help(); "
    code += "sys.exit(bool({'jax', 'numpy'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_terminal_gets_a_progress_bar_and_the_pipe_only_data():
    terminal, child = os.openpty()
    line = [*COMMAND, "features", "in.scp", "-"]
    done = subprocess.run(
        line, stdout=subprocess.PIPE, stderr=child, env=os.environ | {"TERM": "xterm"}
    )
    os.close(child)
    shown = b""
    with suppress(OSError):
        while more := os.read(terminal, 4096):
            shown += more
    os.close(terminal)
    assert done.stdout == Path("in.ark").read_bytes()
    assert b"4/4" in shown


def test_a_reader_that_leaves_early_causes_no_traceback():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [*COMMAND, "features", "in.ark", "-"], stdout=writer, stderr=subprocess.PIPE
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
