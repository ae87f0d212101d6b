import gzip
import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import kaldi_native_io as native
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxnorm.cli.main import build_parser, main
from jaxnorm.io.tables.reading import read_features
from jaxnorm.io.tables.writing import write_features
from jaxnorm.io.trained.kaldi_model import read_kaldi_model
from scripts.fuzz_samples import kaldi_model

pytestmark = pytest.mark.slow

MODEL = "--model final.mdl --alignments ali --utt2spk utt2spk"
SOFT = "--model final.mdl --posteriors post --utt2spk utt2spk"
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
    # Each frame is shared between its phone's two transitions.
    shared = " ".join(f"[ {2 * pdf + 1} 0.25 {2 * pdf + 2} 0.75 ]" for pdf in pdfs)
    Path("post").write_text("".join(f"{key} {shared}\n" for key in keys))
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


def test_two_passes_are_kaldis(test_data):
    sat = test_data / "kaldi" / "sat"
    flags = f"--model {sat}/final.mdl --posteriors {sat}/post.ark --utt2spk {sat}/utt2spk"
    flags += " --silence-phones 1:2:3:4:5 --silence-weight 0.01 --identity-up-to 500"
    first = f"{flags} --alignment-model {sat}/final.alimdl"
    for line in (
        f"estimate fmllr {sat}/feats.ark pre_trans.ark {first}",
        f"apply pre_trans.ark {sat}/feats.ark adapted.ark --utt2spk {sat}/utt2spk",
        f"estimate fmllr adapted.ark second.ark {flags}",
        "compose second.ark pre_trans.ark trans.ark",
    ):
        assert main(line.split()) == 0
    for name in ("pre_trans.ark", "second.ark", "trans.ark"):
        ours, kaldis = read_features(name), read_features(sat / name)
        assert len(kaldis) == 3
        assert_allclose([ours[key] for key in kaldis], list(kaldis.values()), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("line", "archives"),
    [
        ("IN OUT --alignments a", "a"),
        ("--alignments a IN OUT", "a"),
        ("IN --alignments a OUT", "a"),
        ("--alignments a IN --text OUT", "a"),
        ("--alignments=a IN OUT", "a"),
        ("--alignments a -- IN OUT", "a"),
        ("--alignments b IN OUT --alignments a", "a"),
        ("IN OUT --alignments a - c --text", "a-c"),
        ("--alignments a b c IN OUT", "abc"),
        ("IN --alignments a b OUT", "ab"),
        ("--alignments a b --text IN OUT", "ab"),
    ],
)
def test_a_list_of_archives_leaves_in_and_out_their_words(line, archives):
    args = build_parser(["estimate"]).parse_args(["estimate", "lda", *line.split()])
    assert (args.input, args.output, args.alignments) == ("IN", "OUT", list(archives))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("IN OUT stray --alignments a", "unrecognized arguments: stray"),
        ("IN OUT --alignments a b --txet", "unrecognized arguments: --txet"),
        ("IN OUT --alignments a --posteriors b", "not allowed with"),
        ("IN OUT", "--alignments --posteriors is required"),
    ],
)
def test_mistakes_around_a_list_of_archives(capsys, line, message):
    with pytest.raises(SystemExit, match="2"):
        main(["estimate", "lda", *line.split()])
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("method", ["fmllr", "mllt", "lda"])
def test_split_archives_and_posteriors_give_what_one_alignment_does(method):
    common = f"{method} feats.ark --model final.mdl --utt2spk utt2spk"
    common += " --silence-phones 1 --silence-weight 0.1"
    expected = list(estimate(f"{common} --alignments ali").values())
    for name, flag in (("ali", "--alignments"), ("post", "--posteriors")):
        lines = Path(name).read_bytes().splitlines(keepends=True)
        Path("1.gz").write_bytes(gzip.compress(b"".join(lines[:2])))
        Path("2").write_bytes(b"".join(lines[2:]))
        assert_allclose(list(estimate(f"{common} {flag} 1.gz 2").values()), expected, atol=1e-3)


def test_a_posterior_weighs_its_own_pdf_and_silence_only_its_share(features):
    """With unit variances, the bias is the weighted mean of mean - x."""
    posteriors = np.random.default_rng(1).dirichlet(np.ones(4), 800)
    posteriors[posteriors < 0.3] = 0
    with native.PosteriorWriter("ark,scp:post.ark,post.scp") as writer:
        writer.write("cy-1", [[(i, p) for i, p in enumerate(row) if p] for row in posteriors])
    flags = "--posteriors post.scp --pdf-ids --silence-phones 1 --silence-weight 0.1"
    ours = estimate(f"fmllr feats.ark --model final.mdl {flags} --structure offset")["cy-1"]
    weights = posteriors * [0.1, 1, 1, 1]
    gaps = read_kaldi_model("final.mdl").gmm.means[None, :, 0] - features["cy-1"][:, None]
    bias = np.einsum("ts,tsd->d", weights, gaps) / weights.sum()
    assert_allclose(ours, np.c_[np.eye(3), bias], atol=1e-4)


def test_kaldis_rule_gives_all_or_nothing(capsys):
    lines = Path("ali").read_text().splitlines(keepends=True)
    Path("ali").write_text("".join(line for line in lines if not line.startswith("cy-2")))
    full = estimate(f"fmllr feats.ark {MODEL}")
    assert_array_equal(estimate(f"fmllr feats.ark {MODEL} --identity-up-to 799")["cy"], full["cy"])
    out = estimate(f"fmllr feats.ark {MODEL} --identity-up-to 800")
    assert_array_equal(out["cy"], np.eye(3, 4))
    assert_array_equal(out["ann"], full["ann"])
    assert "from full to identity for cy (800 frames)" in capsys.readouterr().err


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
    assert messages.count("to diagonal") == 1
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
        (f"fmllr feats.ark out {MODEL} --alignments ali pdfs", "pdfs: key 'ann-1' is also in ali"),
        (f"fmllr feats.ark out {MODEL} --alignments post", "posteriors; give them with --post"),
        (f"fmllr feats.ark out {SOFT} --posteriors ali", "alignment; give it with --alignments"),
        (f"fmllr feats.ark out {SOFT} --posteriors feats.ark", "found a matrix"),
        (f"fmllr post out {SOFT}", "expected [frames, dims], found posteriors"),
        (f"mllt short.ark out {SOFT}", "'ann-1' has 799 frames in short.ark but 800 in post"),
        (f"fmllr feats.ark out {SOFT} --pdf-ids", "frame 1 has id 4, outside 0 to 3"),
        (f"fmllr feats.ark twin {SOFT} --alignment-model twin", "would replace the input"),
        (
            f"fmllr feats.ark out {SOFT} --alignment-model twin",
            "up to 2 Gaussians in 3 dimensions, but final.mdl has 4 pdfs of up to 1",
        ),
        (f"lda feats.ark out {MODEL} --dims 4", "at most 3"),
        ("lda feats.ark out --alignments ali", "give --model"),
        (f"lda feats.ark out {MODEL} --processes 2", "together"),
        (f"lda feats.ark out {MODEL} --coordinator 127.0.0.1 --processes 2 --process-id 0", "PORT"),
    ],
)
def test_mismatches_are_refused(features, capsys, line, message):
    write_features("wide.ark", {key: np.c_[x, x] for key, x in features.items()})
    write_features("short.ark", {key: x[1:] for key, x in features.items()})
    ones = np.ones((4, 2, 3))
    Path("twin").write_bytes(kaldi_model(ones, ones, text=False, split=False))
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
    main(["estimate", "fmllr", args.input, "short", *"{MODEL} --min-count 2000".split()])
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
        (written, errors), (nothing, others) = (one.communicate(timeout=300) for one in processes)
        assert [one.returncode for one in processes] == [0, 0], errors
    Path("both").write_bytes(written)
    assert nothing == b""
    assert (errors + others).count(b"backed off") == 1
    assert b"for ann (1600 frames), bob (1600 frames), cy (1600 frames)" in errors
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
