from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxnorm.cli.main import main
from jaxnorm.io.tables.reading import read_features
from jaxnorm.io.tables.writing import write_features
from jaxnorm.io.trained.kaldi_model import read_kaldi_model
from scripts.fuzz_samples import kaldi_model

SPEAKERS = {"a1": "ann", "a2": "ann", "b1": "bob"}
KEYS = {"global": ["global"], "speaker": ["ann", "bob"], "utterance": list(SPEAKERS)}
MEANS = np.random.default_rng(0).normal(size=(4, 2, 3))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("utt2spk").write_text("".join(f"{key} {name}\n" for key, name in SPEAKERS.items()))
    Path("final.mdl").write_bytes(kaldi_model(MEANS, np.exp(MEANS), text=False, split=False))


def write(name, level, shape):
    random = np.random.default_rng(list(name.encode()))
    matrices = {key: random.normal(size=shape).astype("f") for key in KEYS[level]}
    write_features(path := f"{name}.mat" if level == "global" else f"{name}.ark", matrices)
    return path


def run(line):
    assert main(line.split()) == 0


def assert_composes(a, b, dims, flags=""):
    x = write("x", "utterance", (7, dims))
    run(f"compose {a} {b} both --utt2spk utt2spk {flags}")
    for transform, source, target in ((b, x, "y"), (a, "y", "twice"), ("both", x, "once")):
        run(f"apply {transform} {source} {target} --utt2spk utt2spk")
    once, twice = (list(read_features(name).values()) for name in ("once", "twice"))
    assert_allclose(once, twice, atol=1e-5)


@pytest.mark.parametrize("a", KEYS)
@pytest.mark.parametrize("b", KEYS)
def test_the_result_has_the_finer_keys(a, b):
    assert_composes(write("a", a, (3, 4)), write("b", b, (3, 4)), 3)
    finer = max(KEYS[a], KEYS[b], key=len)
    assert list(read_features("both")) == (["both"] if finer == ["global"] else finer)


@pytest.mark.parametrize("a", [(3, 3), (3, 4), (2, 4)])
@pytest.mark.parametrize(
    ("b", "dims", "flags"),
    [
        ((3, 3), 3, "--text"),
        ((3, 6), 6, ""),
        ((3, 7), 6, "--b-is-affine=true"),
        ((3, 4), 4, "--b-is-affine=false"),
    ],
)
def test_linear_and_affine_in_any_mix(a, b, dims, flags):
    assert_composes(write("a", "speaker", a), write("b", "global", b), dims, flags)


@pytest.mark.parametrize("columns", [3, 4])
@pytest.mark.parametrize("flags", ["", "--text"])
def test_only_the_means_of_a_model_move(columns, flags):
    run(f"transform-means {write('m', 'global', (3, columns))} final.mdl new.mdl {flags}")
    matrix = read_features("m.mat")["m"]
    old, new = read_kaldi_model("final.mdl"), read_kaldi_model("new.mdl")
    extended = np.concatenate([MEANS, np.ones((4, 2, 1))], axis=-1)[..., :columns]
    assert_allclose(new.gmm.means, extended @ matrix.T, atol=1e-5)
    assert_array_equal(new.gmm.variances, old.gmm.variances)
    assert_array_equal(new.gmm.weights, old.gmm.weights)
    assert_array_equal(new[1:], old[1:])
    assert Path("new.mdl").read_bytes().startswith(b"<Tr" if flags else b"\0B<Tr")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compose u.ark s.ark out", "s.ark: no entry for 'a1', 'a2', 'b1'; to join utterances"),
        ("compose wide.mat s.ark out", "3 x 6 transform cannot follow the 3 x 4 one of s.ark"),
        ("compose s.ark wide.mat s.ark", "would replace the input"),
        ("transform-means s.ark final.mdl out", "holds 2 transforms"),
        ("transform-means wide.mat final.mdl out", "3 x 6, but final.mdl is for 3 dimensions"),
        ("transform-means wide.mat final.mdl final.mdl", "would replace the input"),
        ("transform-means huge.mat final.mdl out", "too large for float32"),
    ],
)
def test_mismatches_are_refused(capsys, line, message):
    write("u", "utterance", (3, 4))
    write("s", "speaker", (3, 4))
    write("wide", "global", (3, 6))
    write_features("huge.mat", {"huge": 1e30 * np.eye(3)})
    assert main(line.split()) == 1
    assert message in capsys.readouterr().err
    assert not Path("out").exists()
