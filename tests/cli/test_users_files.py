"""What users' folders, statistics and pipes say is honoured or named."""

import json
import subprocess
import sys
from pathlib import Path

import kaldi_native_io as native
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

import jaxnorm
from jaxnorm import read_features, write_features
from jaxnorm.cli.main import main
from scripts.fuzz_samples import kaldi_model

random = np.random.default_rng(0)
WAVES = {key: np.round(random.normal(0, 900, 4000)) for key in ("a1", "a2", "b1", "b2", "c1")}
X = np.float32([[6, 1], [2, -5]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_features("x.ark", {"u": X})
    Path("data").mkdir()
    for key, samples in WAVES.items():
        soundfile.write(f"data/{key}.wav", samples / 32768, 8000)
    tables(**{"wav.scp": [f"{key} {key}.wav" for key in WAVES]})
    tables(utt2spk=[f"{key} {key[0]}" for key in WAVES], text=[f"{key} YES" for key in WAVES])


def tables(**lines):
    for name, own in lines.items():
        Path("data", name).write_text("".join(f"{line}\n" for line in own))


@pytest.fixture
def run(capsys):
    def messages(line, *more, status=0):
        assert main([*line.split(), *more]) == status
        return "".join(capsys.readouterr())

    return messages


def keys_of(path):
    return [line.split()[0] for line in Path(path).read_text().splitlines()]


@pytest.mark.parametrize(
    "fields",
    [
        {"mean_stat": [40, -10], "var_stat": [200, 50], "frame_num": 10},
        {"sum": [40, -10], "sum_square": [200, 50], "count": 10},
        {"mean": [4, -1], "std": [2, 2]},
        {"mean": [4, -1], "invstddev": [0.5, 0.5]},
    ],
)
def test_other_toolkits_statistics(run, fields):
    Path("stats").write_text(json.dumps(fields), "utf-16")
    np.savez("stats.npz", **fields)
    for name in ("stats", "stats.npz"):
        assert "warning" not in run(f"normalize x.ark y.ark --method mvn --load-cmvn {name}")
        assert_allclose(read_features("y.ark")["u"], [[1, 1], [-1, -2]], atol=1e-6)
        assert "4, -1" in run(f"info {name}")


@pytest.mark.parametrize(
    ("matrix", "command", "message"),
    [
        ("0 0 0 \n 0 0 0", "normalize x.ark y.ark --method cmn --load-cmvn m", "no frames"),
        ("8 2 2 \n 40 2 0", "normalize x.ark y.ark --method mvn --load-cmvn m", "dimension 1,"),
        ("8 2 2 \n 4 9 0", "normalize x.ark y.ark --method mvn --load-cmvn m", "dimension 0,"),
        ("1 2 0 \n 2 4 1", "apply m x.ark y.ark", "singular, and keeps 1 of 2"),
        ("0 0 \n 0 0", "compose m m y.ark", "keeps 0 of 2"),
    ],
)
def test_degenerate_matrices_are_named(run, matrix, command, message):
    Path("m").write_text(f"u [ {matrix} ]")
    assert all(part in run(command) for part in ("m, key 'u'", message))


def test_a_degenerate_saved_normalizer_is_named(run):
    jaxnorm.save("n", {"u": jaxnorm.Standardizer(np.zeros(2), np.array([1.0, 0.0]))})
    assert "key 'u': the scale of dimension 1" in run("normalize x.ark y.ark --load n", status=1)


@pytest.mark.parametrize(
    "table",
    [{"spk2warp": ["a 0.9", "b 1.1"]}, {"utt2warp": ["a1 .9", "a2 .9", "b1 1.1", "b2 1.1"]}],
)
def test_warps_are_applied(run, table):
    tables(**table)
    assert "no warp for 'c" in run("features data out/")
    warps = [0.9, 0.9, 1.1, 1.1, 1]
    expected = jaxnorm.extract_features(list(WAVES.values()), list(WAVES), rate=8000, warps=warps)
    assert_allclose(list(read_features("out").values()), expected, atol=1e-3)


def test_what_has_no_frames_or_no_audio_is_left_out_of_every_table(run):
    cuts = {"a1": "0 -1", "a2": "0 0.01", "b1": "0 -1", "b2": "0.1 -1", "c1": "7 8"}
    tables(segments=[f"{key} {key} {times}" for key, times in cuts.items()])
    tables(spk2gender=["a f", "b m", "c f"], utt2mood=[f"{key} calm" for key in WAVES])
    messages = run("features data out/")
    assert "every table in out: a2" in messages and "1 of 5 utterances cannot be used" in messages
    for name in (
        "feats.scp",
        "wav.scp",
        "segments",
        "text",
        "utt2spk",
        "utt2num_frames",
        "utt2mood",
    ):
        assert keys_of(f"out/{name}") == ["a1", "b1", "b2"]
    for name in ("spk2utt", "spk2gender", "cmvn.scp"):
        assert keys_of(f"out/{name}") == ["a", "b"]


def test_a_bad_recording_costs_itself_unless_most_are_bad(run):
    Path("data/a1.wav").unlink()
    Path("data/b1.wav").write_bytes(b"RIFF")
    assert "a1, b1" in run("features data out.ark")
    assert list(read_features("out.ark")) == ["a2", "b2", "c1"]
    assert "2 problems" in run("info data", status=1)
    Path("data/c1.wav").unlink()
    assert "audio of 'a1' is missing" in run("features data other.ark", status=1)
    assert not Path("other.ark").exists()


@pytest.mark.parametrize(
    ("table", "source", "message"),
    [
        ({"utt2spk": [f"{key} s" for key in (*WAVES, "z9")]}, "data", "1 of its 6 utterances"),
        ({"spk2utt": ["a a1 a2 b1", "b b2", "c c1"]}, "data", "disagree on b1"),
        ({"segments": ["a1 a1 0 -1"]}, "data/wav.scp", "segments beside it are not used"),
        ({"segments": ["a1 a1 0 -1"]}, "data", "4 recordings have no segment"),
    ],
)
def test_what_a_folder_says_in_vain_is_named(run, table, source, message):
    tables(**table)
    assert message in run(f"features {source} out.ark")


def test_a_frame_shift_reaches_htks_header(run):
    write_features("data/feats.scp", dict.fromkeys(WAVES, X))
    tables(frame_shift=["0.02"])
    run("normalize data htk:out --method cmn")
    assert int.from_bytes(Path("out/a1.htk").read_bytes()[4:8]) == 200_000


def test_digital_silence_is_not_in_kaldis_statistics(run):
    soundfile.write("gated.wav", np.pad(WAVES["a1"], 4000) / 32768, 8000)
    for name in ("gated", "data/a1"):
        run(f"normalize {name}.wav y.ark --method cmn --save-cmvn {name}.ark")
    with native.SequentialDoubleMatrixReader("ark:gated.ark") as reader:
        assert_allclose(reader.value, read_features("data/a1.ark")["a1"], rtol=1e-4, atol=0.01)


@pytest.fixture
def estimate(run):
    means = 4 * random.normal(size=(4, 1, 9))
    Path("final.mdl").write_bytes(kaldi_model(means, 1 + 0 * means, text=False, split=False))
    pdfs = np.arange(400) % 4
    write_features("feats.ark", {key: random.normal(means[pdfs, 0] + 1) for key in "uv"})
    Path("ali").write_text("".join(f"{key} {' '.join(map(str, 2 * pdfs + 1))}\n" for key in "uv"))
    line = "estimate fmllr --model final.mdl --structure bias --allow-commands"
    return lambda source, *more, **status: run(line, source, "out", *more, **status)


@pytest.mark.parametrize("side", ["features", "alignments", "speakers"])
@pytest.mark.slow
def test_a_command_that_dies_early_in_a_pipe_is_an_error(estimate, side):
    Path("speakers").write_text("u s\nv s\n")
    names = {"features": "feats.ark", "alignments": "ali", "speakers": "speakers"}
    dying = f"(cat {names[side]}; echo disk $((6 * 7)) is gone >&2; exit 3)"
    names[side] = f"ark:{dying} | (cat; echo LOG copied all >&2) |"
    flags = "--alignments", names["alignments"], "--utt2spk", names["speakers"]
    assert "status 3: disk 42 is gone" in estimate(names["features"], *flags, status=1)
    assert not Path("out").exists()


@pytest.mark.slow
def test_speakers_from_a_command_and_alignments_with_no_features(estimate):
    Path("more").write_text("w 1\nx 1\n")
    speakers = r"ark:yes s | head -2 | paste <(printf 'u\nv\n') - |"
    assert "2 of its 4" in estimate(
        "feats.ark", "--alignments", "ali", "more", "--utt2spk", speakers
    )
    assert list(read_features("out")) == ["s"]


@pytest.mark.slow
def test_repeated_frames_of_silence_do_not_steer_a_transform(estimate):
    gated = read_features("feats.ark")
    gated["u"][:100] = 30
    write_features("gated.ark", gated)
    assert "digital silence" in estimate("gated.ark", "--alignments", "ali")
    assert_allclose(read_features("out")["u"][:, -1], -1, atol=0.25)


def test_a_command_reads_standard_input():
    line = [sys.executable, "-m", "jaxnorm", "features", "ark:cat |", "y.ark", "--allow-commands"]
    subprocess.run(line, input=Path("x.ark").read_bytes(), check=True)
    assert_array_equal(read_features("y.ark")["u"], X)


def test_a_dead_command_in_an_output_pipe_is_an_error(run):
    line = "features x.ark --allow-commands"
    assert "status 4" in run(line, "ark:| (cat; exit 4) | cat > y.ark", status=1)


def test_one_entry_of_an_archive():
    assert_array_equal(*read_features("x.ark:2").values(), X)
