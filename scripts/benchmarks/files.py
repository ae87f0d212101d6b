"""Whole commands, each in a new process: start-up, and streaming through large archives.

At ten times its size, `normalize-archive` needs 18 GB in the temporary folder.
"""

import resource
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import soundfile
from scipy import special, stats

from benchmarks.harness import Peer, Setup, Workload, case
from jaxnorm.io.tables.reading import open_matrices
from jaxnorm.io.tables.writing import write_features

_HOUR = 360_000  # frames
_DIMS = 40
_SPEAKER_UTTERANCES = 75  # of 8 s on average, so ten minutes
_MOST_BYTES = 1.5e9


def jaxnorm(*arguments: str | Path) -> None:
    """Run the command, and fail the case if it needs more memory than streaming should."""
    done = subprocess.run(
        [sys.executable, "-m", "jaxnorm", *arguments], capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(done.stderr)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    if (peak := peak * (1 if sys.platform == "darwin" else 1024)) > _MOST_BYTES:
        raise RuntimeError(f"jaxnorm {arguments[0]} held {peak / 1e9:.2f} GB")


def write_archive(folder: Path, hours: int, *, interleaved: bool = False) -> list[str]:
    """Writes in.ark and utt2spk, and returns the keys of the first speaker."""
    random = np.random.default_rng(0)
    speakers = hours * _HOUR // (800 * _SPEAKER_UTTERANCES)
    pairs = [(speaker, take) for speaker in range(speakers) for take in range(_SPEAKER_UTTERANCES)]
    pairs.sort(key=lambda pair: pair[interleaved])
    owners = {f"s{speaker:04}-{take:02}": speaker for speaker, take in pairs}
    (folder / "utt2spk").write_text("".join(f"{key} s{s}\n" for key, s in owners.items()))
    shapes = ((key, (random.integers(200, 1401), _DIMS)) for key in owners)
    write_features(
        folder / "in.ark", ((key, random.standard_exponential(shape, "f")) for key, shape in shapes)
    )
    return [key for key, speaker in owners.items() if speaker == 0]


def pooled(path: Path, keys: Iterable[str]) -> np.ndarray:
    with open_matrices(path) as archive:
        return np.concatenate([archive.matrix(key) for key in keys])


def archive_workload(setup: Setup, *, per: str, interleaved: bool, grows: bool) -> Workload:
    hours, source, target = setup.sized(10), setup.folder / "in.ark", setup.folder / "out.ark"
    keys = write_archive(setup.folder, hours, interleaved=interleaved)
    flags = ["--method=gaussianize", f"--per={per}", "--utt2spk", setup.folder / "utt2spk"]

    def scipy_for_one_speaker() -> np.ndarray:
        x = pooled(source, keys)
        return special.ndtri((stats.rankdata(x, axis=0) - 0.5) / len(x))

    peer = Peer(
        scipy_for_one_speaker,
        tolerance=1e-4,
        difference=lambda _, theirs: float(np.abs(pooled(target, keys) - theirs).max()),
        share=800 * _SPEAKER_UTTERANCES / (hours * _HOUR),
    )
    order = "interleaved" if interleaved else "in turn"
    return Workload(
        f"jaxnorm normalize, gaussianize per {per}, {hours} h x {_DIMS}, speakers {order}",
        ours=lambda: jaxnorm("normalize", source, target, *flags),
        peers={"SciPy, writing nothing": peer} if per == "speaker" else {},
        grows=grows,
    )


@case("normalize-archive")
def normalize_archive(setup: Setup) -> Workload:
    return archive_workload(setup, per="speaker", interleaved=False, grows=True)


@case("normalize-interleaved")
def normalize_interleaved(setup: Setup) -> Workload:
    return archive_workload(setup, per="speaker", interleaved=True, grows=False)


@case("normalize-global")
def normalize_global(setup: Setup) -> Workload:
    return archive_workload(setup, per="global", interleaved=False, grows=False)


@case("normalize-recording")
def normalize_recording(setup: Setup) -> Workload:
    random, source, minutes = np.random.default_rng(0), setup.folder / "in.wav", setup.sized(60)
    with soundfile.SoundFile(source, "w", 16000, 1) as recording:
        for _ in range(minutes):
            recording.write(random.integers(-3000, 3000, 60 * 16000, np.int16))
    flags = ["--method=gaussianize", "--kind=fbank", f"--bins={_DIMS}"]
    return Workload(
        f"jaxnorm normalize, one {minutes}-minute recording to {_DIMS} Gaussianized filterbanks",
        ours=lambda: jaxnorm("normalize", source, setup.folder / "out.ark", *flags),
        grows=False,
    )


@case("normalize-small")
def normalize_small(setup: Setup) -> Workload:
    random, source = np.random.default_rng(0), setup.folder / "in.ark"
    write_features(source, {f"u{n}": random.random((100 + 40 * n, 13), "f") for n in range(10)})
    return Workload(
        "jaxnorm normalize, gaussianize 10 short utterances, start-up and compilation included",
        ours=lambda: jaxnorm("normalize", source, setup.folder / "out.ark", "--method=gaussianize"),
        grows=False,
    )


@case("help")
def show_help(_: Setup) -> Workload:
    return Workload("jaxnorm --help", ours=lambda: jaxnorm("--help"), grows=False)
