"""docs/kaldi.md, run with Kaldi's programs, against the same decode by Kaldi alone."""

import os
import re
import shutil
import subprocess
import sys
from collections import Counter
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import jaxnorm

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (shutil.which("gmm-latgen-faster") and shutil.which("fstcompile")),
        reason="needs Kaldi's programs on PATH",
    ),
]
PAGE = Path(__file__).parents[2] / "docs" / "kaldi.md"
SCALE = "--acoustic-scale=0.083333"
SEARCH = f"gmm-latgen-faster {SCALE} --allow-partial=true --lattice-beam=6"
WEIGHTED = f"""lattice-to-post {SCALE} ark:- ark:- |
    weight-silence-post 0.01 1:2:3:4:5 final.mdl ark:- ark:-"""
BY_SPEAKER = "--spk2utt=ark:spk2utt final.mdl"
APPLY = "transform-feats --utt2spk=ark:utt2spk"
# The passes of a decode with fMLLR, at the settings that Kaldi's recipes use.
KALDI_ALONE = f"""
{SEARCH} --beam=10 --max-active=2000 final.alimdl HCLG.fst ark:feats.ark ark:- | {WEIGHTED} |
    gmm-post-to-gpost final.alimdl ark:feats.ark ark:- ark:- |
    gmm-est-fmllr-gpost {BY_SPEAKER} ark:feats.ark ark,s,cs:- ark:k.first
{APPLY} ark:k.first ark:feats.ark ark:k.feats
{SEARCH} --beam=13 --max-active=7000 --determinize-lattice=false \
    final.mdl HCLG.fst ark:k.feats ark:k.lat
lattice-determinize-pruned {SCALE} --beam=4 ark:k.lat ark:- | {WEIGHTED} |
    gmm-est-fmllr {BY_SPEAKER} ark:k.feats ark,s,cs:- ark:k.second
compose-transforms --b-is-affine=true ark:k.second ark:k.first ark:k.trans
{APPLY} ark:k.trans ark:feats.ark ark:- | gmm-rescore-lattice final.mdl ark:k.lat ark,s,cs:- ark:- |
    lattice-determinize-pruned {SCALE} --beam=6 ark:- ark:- |
    lattice-best-path {SCALE} ark:- ark,t:k.words
"""


def shell(script):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = ["bash", "-e", "-o", "pipefail", "-c", script]
    done = subprocess.run(command, env=os.environ | {"PATH": path}, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]


def phone_loop(parity):
    """A graph whose words are phones: a bigram of the transitions in Kaldi's alignments."""
    phones = jaxnorm.read_kaldi_model(parity / "final.mdl").phone_of_transition
    paths = [[0, *ids.tolist()] for ids in jaxnorm.read_alignments(parity / "ali.ark").values()]
    pairs = Counter(pair for path in paths for pair in pairwise(path))
    totals = Counter(state for path in paths for state in path)
    for (a, b), count in sorted(pairs.items()):
        word = phones[b] if phones[b] != phones[a] and phones[b] > 5 else 0
        yield f"{a} {b} {b} {word} {np.log(totals[a] / count):.4f}\n"
    yield from (f"{state}\n" for state in {path[-1] for path in paths})


def test_the_two_pass_decode_gives_the_transforms_and_words_of_kaldi(parity, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("final.mdl", "feats.ark", "utt2spk", "spk2utt"):
        shutil.copy(parity / name, name)
    Path("graph.txt").write_text("".join(phone_loop(parity)))
    jaxnorm.write_features("shrink.mat", {"global": 0.95 * np.eye(39, dtype="f")})
    shell("fstcompile graph.txt HCLG.fst; gmm-transform-means shrink.mat final.mdl final.alimdl")
    shell(KALDI_ALONE)
    decode = PAGE.read_text().partition("## A two-pass decode")[2].partition("\n## ")[0]
    shell("\n".join(re.findall("```sh\n(.*?)```", decode, re.S)))

    ours, theirs = (jaxnorm.read_features(name) for name in ("trans.ark", "k.trans"))
    assert ours.keys() == theirs.keys()
    assert max(np.abs(ours[name] - theirs[name]).max() for name in ours) < 0.02
    assert all(np.abs(matrix - np.eye(39, 40)).max() > 0.5 for matrix in ours.values())
    words = Path("words.txt").read_text()
    assert words == Path("k.words").read_text() and len(words.split()) > 1000


def test_an_fmllr_after_a_projection_of_one_dimension_less(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(("fmllr.mat", "lda.mat")):
        jaxnorm.write_features(name, {"global": np.random.default_rng(seed).normal(size=(39, 40))})
    shell("compose-transforms fmllr.mat lda.mat k.mat")
    shell("jaxnorm compose fmllr.mat lda.mat ours.mat --b-is-affine false")
    shell("jaxnorm compose fmllr.mat lda.mat guess.mat 2>&1 | grep -e '--b-is-affine false'")
    ours, theirs = (jaxnorm.read_features(f"{name}.mat")[name] for name in ("ours", "k"))
    np.testing.assert_allclose(ours, theirs, atol=1e-4)
