"""NIST's sclite scores our CTM, and counts the errors that we count."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile

import jaxnorm
from jaxnorm.cli.main import main

SCLITE = ["sclite"] if shutil.which("sclite") else ["sctk", "sclite"]
SYSTEM = str(Path(__file__).parents[1] / "stored" / "format-1" / "adaptive.safetensors")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxnorm.errors.DataWarning")]


@pytest.fixture
def talks(small_corpus, tmp_path):
    """Two speakers take turns in each of two recordings, against the order of the keys."""
    tables = jaxnorm.read_corpus(small_corpus)
    test, rate = tables["test"], tables["rate"]
    keys = sorted(test["audio"], key=lambda key: key[::-1], reverse=True)
    lines = {
        name: []
        for name in ("wav.scp", "segments", "text", "utt2spk", "reco2file_and_channel", "stm")
    }
    for recording, channel, own in (("left", "A", keys[:6]), ("right", "B", keys[6:])):
        ends = np.cumsum([0] + [len(test["audio"][key]) for key in own]) / rate
        soundfile.write(
            tmp_path / f"{recording}.wav",
            np.concatenate([test["audio"][k] for k in own]) / 32768,
            rate,
        )
        lines["wav.scp"].append(f"{recording} {recording}.wav")
        lines["reco2file_and_channel"].append(f"{recording} talk {channel}")
        for key, start, end in zip(own, ends, ends[1:], strict=False):
            speaker, words = test["speakers"][key], f"{test['text'][key]} NEVER"
            lines["segments"].append(f"{key} {recording} {start:.4f} {end:.4f}")
            lines["text"].append(f"{key} {words}")
            lines["utt2spk"].append(f"{key} {speaker}")
            lines["stm"].append(f"talk {channel} {speaker} {start:.4f} {end:.4f} {words}")
    for name, own in lines.items():
        (tmp_path / name).write_text("\n".join(own) + "\n")
    return tmp_path


def test_lines_are_sorted_and_times_are_those_in_the_recording(talks):
    for form in ("ctm", "recording-ctm", "text"):
        assert (
            main(["transcribe", SYSTEM, str(talks), str(talks / f"out.{form}"), "--format", form])
            == 0
        )
    own, whole, text = (
        [line.split() for line in (talks / f"out.{form}").read_text().splitlines()]
        for form in ("ctm", "recording-ctm", "text")
    )
    assert text == sorted(text)
    for lines in (own, whole):
        assert lines == sorted(lines, key=lambda line: (*line[:2], float(line[2])))
    segments = {line.split()[0]: line.split()[1:] for line in (talks / "segments").open()}
    moved = sorted(
        (segments[key][0], float(segments[key][1]) + float(start), word)
        for key, _, start, _, word, _ in own
    )
    assert [word for *_, word in moved] == [line[4] for line in whole]
    np.testing.assert_allclose(
        [at for _, at, _ in moved], [float(line[2]) for line in whole], atol=1e-3
    )


@pytest.mark.skipif(not shutil.which(SCLITE[0]), reason="needs NIST's sclite on PATH")
def test_sclite_counts_our_errors(talks):
    assert (
        main(
            ["transcribe", SYSTEM, str(talks), str(talks / "hyp.ctm"), "--format", "recording-ctm"]
        )
        == 0
    )
    command = [*SCLITE, "-r", "stm", "stm", "-h", "hyp.ctm", "ctm", "-o", "rsum", "stdout"]
    table = subprocess.run(command, cwd=talks, capture_output=True, text=True, check=True).stdout
    _, words, _, _, _, _, errors, *_ = re.findall(r"\d+", re.search(r"\| Sum .*", table)[0])
    (row,) = jaxnorm.score(talks, {one.key: one.text for one in jaxnorm.transcribe(SYSTEM, talks)})
    assert (int(words), int(errors)) == (row["words"], row["errors"])
    assert 12 <= row["errors"] < row["words"]
