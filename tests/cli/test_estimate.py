import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxnorm.cli.main import main
from jaxnorm.io.reading import read_features
from jaxnorm.io.writing import write_features
from scripts.fuzz_samples import kaldi_model

MODEL = "--model final.mdl --alignments ali --utt2spk utt2spk"
SHIFTS = {"ann": 0.5, "bob": -1.0, "cy": 0.0}


@pytest.fixture(autouse=True)
def features(tmp_path, monkeypatch):
    """Frames of four one-Gaussian phones, shifted by speaker. Phone 1 has pdf 0."""
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    means = 4 * random.normal(size=(4, 1, 3))
    Path("final.mdl").write_bytes(kaldi_model(means, 1 + 0 * means, text=False, split=False))
    keys, pdfs = [f"{name}-{take}" for take in "12" for name in SHIFTS], np.arange(800) % 4
    frames = {key: means[pdfs, 0] + random.normal(SHIFTS[key[:-2]], 1, (800, 3)) for key in keys}
    write_features("feats.ark", frames)
    Path("utt2spk").write_text("".join(f"{key} {key[:-2]}\n" for key in keys))
    for name, ids in (("ali", 2 * pdfs + 1), ("pdfs", pdfs)):
        Path(name).write_text("".join(f"{key} {' '.join(map(str, ids))}\n" for key in keys))
    return frames


def estimate(line):
    method, source, *flags = line.split()
    assert main(["estimate", method, source, "out", *flags]) == 0
    return read_features("out")


def assert_same_rows(ours, kaldis):
    """The sign of a row is free in both MLLT and LDA."""
    signs = np.sign(np.sum(ours * kaldis, axis=1, keepdims=True))
    assert_allclose(signs * ours, kaldis, atol=1e-3)


def test_fmllr_is_kaldis(parity, capsys):
    flags = f"--model {parity}/final.mdl --alignments {parity}/ali.1.gz --utt2spk {parity}/utt2spk"
    ours, kaldis = (
        estimate(f"fmllr {parity}/feats.ark {flags}"),
        read_features(parity / "fmllr.ark"),
    )
    assert list(ours) == list(kaldis)
    assert_allclose(list(ours.values()), list(kaldis.values()), atol=1e-3)
    assert "gain 4.539" in capsys.readouterr().err


def test_mllt_is_kaldis(parity, capsys):
    flags = f"--model {parity}/final.txt.mdl --alignments {parity}/pdf.txt --pdf-ids --text"
    ours = estimate(f"mllt {parity}/feats.ark {flags}")["out"]
    assert Path("out").read_text().startswith(" [\n")
    assert_same_rows(ours, read_features(parity / "mllt.mat")["mllt"])
    assert "gain 2.579" in capsys.readouterr().err


def test_lda_is_kaldis(parity, capsys):
    spliced = {}
    for key, x in read_features(parity / "feats.ark").items():
        around = np.clip(np.arange(len(x))[:, None] + np.arange(-4, 5), 0, len(x) - 1)
        spliced[key] = x[around, :13].reshape(len(x), -1)
    write_features("spliced.npz", spliced)
    flags = f"--model {parity}/final.mdl --alignments {parity}/ali.ark --utt2spk {parity}/utt2spk"
    ours, kaldis = (
        estimate(f"lda spliced.npz {flags}")["out"],
        read_features(parity / "lda.mat")["lda"],
    )
    assert_same_rows(ours, kaldis)
    assert "5.369" in capsys.readouterr().err


def test_lda_from_labels_alone():
    with_model = estimate(f"lda feats.ark {MODEL} --dims 2")["out"]
    alone = estimate("lda feats.ark --alignments pdfs --pdf-ids --dims 2")["out"]
    assert_allclose(alone, with_model, atol=1e-4)


@pytest.mark.parametrize("ids", ["", "--alignments pdfs --pdf-ids"])
def test_silence_has_no_say_and_the_bias_undoes_the_shift(features, ids):
    for x in features.values():
        x[::4] += 50
    write_features("feats.ark", features)
    flags = f"fmllr feats.ark {MODEL} {ids} --structure bias --silence-phones 1"
    for name, matrix in estimate(flags).items():
        assert_allclose(matrix, np.c_[np.eye(3), [-SHIFTS[name]] * 3], atol=0.1)
    assert_allclose(estimate(f"{flags} --silence-weight 1")["cy"][:, 3], -50 / 4, atol=0.1)
    assert_allclose(estimate(f"{flags} --prior 1200")["bob"][:, 3], 0.5, atol=0.1)


def test_unaligned_and_short_speakers_are_named_and_the_rest_go_on(capsys):
    lines = Path("ali").read_text().splitlines(keepends=True)
    Path("ali").write_text("".join(line for line in lines if not line.startswith(("bob", "cy-2"))))
    out = estimate(f"fmllr feats.ark {MODEL} --min-count 1000")
    messages = capsys.readouterr().err
    assert "no alignment at all for speaker bob" in messages
    assert "to diagonal for cy (800 frames)" in messages
    assert_array_equal(out["bob"], np.eye(3, 4))
    assert_allclose(out["ann"], np.c_[np.eye(3), [-0.5] * 3], atol=0.15)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"fmllr wide.ark out {MODEL}", "for 3 dimensions but wide.ark has 6"),
        (f"mllt short.ark out {MODEL}", "'ann-1' has 799 frames in short.ark but 800 in ali"),
        (f"fmllr feats.ark out {MODEL} --alignments pdfs", "has id 0, outside 1 to 8"),
        (f"fmllr feats.ark out {MODEL} --pdf-ids", "has id 5, outside 0 to 3"),
        (f"fmllr feats.ark out {MODEL} --alignments other", "none of the keys"),
        (f"fmllr feats.ark out {MODEL} --silence-phones 1:9", "no phone 9"),
        (f"fmllr feats.ark out {MODEL} --structure block --blocks 2", "2 equal blocks"),
        (f"fmllr feats.ark final.mdl {MODEL}", "would replace the input"),
        (f"lda feats.ark out {MODEL} --dims 4", "at most 3"),
        ("lda feats.ark out --alignments ali", "give --model"),
        (f"lda feats.ark out {MODEL} --processes 2", "together"),
        (f"lda feats.ark out {MODEL} --coordinator 127.0.0.1 --processes 2 --process-id 0", "PORT"),
    ],
)
def test_mismatches_are_refused(features, capsys, line, message):
    write_features("wide.ark", {key: np.c_[x, x] for key, x in features.items()})
    write_features("short.ark", {key: x[1:] for key, x in features.items()})
    Path("other").write_text("zed 1 1\n")
    assert main(["estimate", *line.split()]) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert not Path("out").exists()


@contextmanager
def two_processes(code, line):
    """Each runs `code` with the words of `line`, where {} is its number, and the flags to join."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        flags = f" --coordinator 127.0.0.1:{free.getsockname()[1]} --processes 2 --process-id {{0}}"
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": env}
    processes = [
        subprocess.Popen([sys.executable, "-c", code, *(line + flags).format(i).split()], **options)
        for i in range(2)
    ]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


# A process can join only once, so one pair runs all three methods.
ALL_METHODS = f"""
import sys
from jaxnorm.cli.distributed import distributed
from jaxnorm.cli.main import build_parser, main
with distributed(args := build_parser(["estimate"]).parse_args()):
    for method, out in (("fmllr", "ark:-"), ("mllt", "mllt"), ("lda", "lda")):
        out += f"-{{args.process_id}}" * (method == out)
        assert main(["estimate", method, args.input, out, *"{MODEL}".split()]) == 0
"""
ONE_METHOD = """
import sys
from jaxnorm.cli import distributed, main
distributed._HEARTBEAT_SECONDS = 6
sys.exit(main.main())
"""


def test_two_processes_read_their_own_shares_and_agree_with_one(features):
    for process, others in enumerate([("bob",), ("ann", "cy")]):
        spoiled = {k: np.nan * x if k.startswith(others) else x for k, x in features.items()}
        write_features(f"{process}.ark", spoiled)
    with two_processes(ALL_METHODS, f"estimate lda {{0}}.ark - {MODEL}") as processes:
        expected = estimate(f"fmllr feats.ark {MODEL}")
        expected |= {name: estimate(f"{name} feats.ark {MODEL}")["out"] for name in ("mllt", "lda")}
        (written, errors), (nothing, _) = (one.communicate(timeout=300) for one in processes)
        assert [one.returncode for one in processes] == [0, 0], errors
    Path("both").write_bytes(written)
    assert nothing == b""
    assert not list(Path().glob("*-1"))
    found = read_features("both")
    found |= {name: read_features(f"{name}-0")[f"{name}-0"] for name in ("mllt", "lda")}
    assert list(found) == list(expected)
    for name, matrix in found.items():
        assert_allclose(matrix, expected[name], atol=1e-3)


def test_a_dead_process_ends_the_other_with_an_error():
    Path("feats.ark").rename("0.ark")
    os.mkfifo("1.ark")
    with two_processes(ONE_METHOD, f"estimate lda {{0}}.ark out {MODEL}") as (survivor, victim):
        # Opening returns once the victim has joined and begun to read.
        subprocess.run(["sh", "-c", f"exec > 1.ark; kill -9 {victim.pid}"], timeout=200, check=True)
        survivor.communicate(timeout=120)
        assert survivor.returncode != 0
    assert not Path("out").exists()
