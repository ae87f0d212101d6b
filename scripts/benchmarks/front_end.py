"""MFCC and the CDF normalizers."""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import soundfile
from scipy import special, stats

from benchmarks.harness import KALDI_JOBS, Peer, Setup, Workload, case, largest_difference, run_jobs
from jaxnorm.corpus.loading import load_corpus
from jaxnorm.drivers.extraction import extract_features
from jaxnorm.drivers.normalizers import normalize_utterances
from jaxnorm.features.config import FeatureConfig
from jaxnorm.normalize import quantiles

_RATE = 16000


def an4_waves(setup: Setup) -> dict[str, np.ndarray]:
    """AN4's training audio, cut short or repeated to the size of the run."""
    train = load_corpus(setup.need("an4")).train
    waves = [item.audio.read(_RATE) for item in train[: setup.sized(len(train))]]
    return {f"u{n:05}": waves[n % len(waves)] for n in range(setup.sized(len(train)))}


def mfcc_of(waves: dict[str, np.ndarray]) -> list[np.ndarray]:
    return extract_features(list(waves.values()), list(waves), rate=_RATE, config=FeatureConfig())


@case("mfcc")
def mfcc(setup: Setup) -> Workload:
    """Ours and kaldi-native-fbank work in memory; Kaldi reads and writes cached files."""
    waves = an4_waves(setup)
    jobs, archives = [], []
    for job, keys in enumerate(np.array_split(list(waves), KALDI_JOBS) if setup.scale == 1 else ()):
        for key in keys:
            soundfile.write(setup.folder / f"{key}.wav", waves[key].astype(np.int16), _RATE)
        script, archive = setup.folder / f"{job}.scp", setup.folder / f"{job}.ark"
        script.write_text("".join(f"{key} {setup.folder / key}.wav\n" for key in keys))
        options = ["--dither=0", "--use-energy=false", f"scp:{script}", f"ark:{archive}"]
        jobs.append([["compute-mfcc-feats", *options]])
        archives.append(archive)
    return Workload(
        f"{len(waves)} utterances, {sum(map(len, waves.values())) / _RATE / 60:.0f} minutes",
        ours=lambda: mfcc_of(waves),
        peers={
            f"Kaldi, {KALDI_JOBS} jobs": Peer(
                lambda: run_jobs(jobs),
                tolerance=0.02,
                difference=lambda ours, _: largest_difference(ours, read_archives(archives)),
            ),
            "kaldi-native-fbank": Peer(lambda: list(map(native_mfcc, waves.values())), 0.02),
        },
    )


def read_archives(paths: list[Path]) -> list[np.ndarray]:
    from kaldi_native_io import SequentialFloatMatrixReader

    return [x.copy() for path in paths for _, x in SequentialFloatMatrixReader(f"ark:{path}")]


def native_mfcc(wave: np.ndarray) -> np.ndarray:
    import kaldi_native_fbank as knf

    options = knf.MfccOptions()
    options.frame_opts.dither, options.use_energy, options.mel_opts.num_bins = 0, False, 23
    computer = knf.OnlineMfcc(options)
    computer.accept_waveform(_RATE, wave.tolist())
    computer.input_finished()
    return np.array([computer.get_frame(t) for t in range(computer.num_frames_ready)])


@case("gaussianize")
def gaussianize(setup: Setup, count: int = 10, frames: int = 12_000) -> Workload:
    count = setup.sized(count)
    speakers = list(np.random.default_rng(0).standard_gamma(2, (count, frames, 40), np.float32))

    def by_scipy() -> list[np.ndarray]:
        return [special.ndtri((stats.rankdata(x, axis=0) - 0.5) / len(x)) for x in speakers]

    def by_sklearn() -> list[np.ndarray]:
        from sklearn.preprocessing import QuantileTransformer

        transformer = QuantileTransformer(output_distribution="normal", subsample=None)
        return [transformer.fit_transform(x) for x in speakers]

    peers = {"SciPy": Peer(by_scipy, tolerance=1e-5)}
    if frames > 1000:  # it interpolates between that many quantiles, so it agrees only on average
        peers["QuantileTransformer"] = Peer(by_sklearn, tolerance=0.01, difference=mean_difference)
    what = f"{count} x {frames} frames x 40"
    return Workload(what, lambda: normalize_utterances(speakers, "gaussianize"), peers)


case("gaussianize-short")(partial(gaussianize, count=400, frames=300))
case("gaussianize-long")(partial(gaussianize, count=1, frames=300_000))


@case("gaussianize-pure")
def gaussianize_pure(setup: Setup) -> Workload:
    """The function that works under `jit`, and so sorts with XLA."""
    x = np.random.default_rng(0).standard_gamma(2, (setup.sized(10), 12_000, 40), np.float32)
    each = jax.jit(jax.vmap(quantiles.gaussianize))
    peer = Peer(lambda: special.ndtri((stats.rankdata(x, axis=1) - 0.5) / x.shape[1]), 1e-5)
    return Workload(f"{len(x)} x 12000 frames x 40", lambda: each(x), {"SciPy": peer})


def mean_difference(ours: Any, theirs: Any) -> float:
    return float(np.abs(np.subtract(ours, theirs)).mean())


@case("double-gaussian")
def double_gaussian(setup: Setup) -> Workload:
    features = mfcc_of(an4_waves(setup))
    every = 10
    return Workload(
        f"{len(features)} utterances x 13, each with its own mixtures",
        ours=lambda: normalize_utterances(features, "double-gaussian"),
        peers={
            "GaussianMixture loop": Peer(
                lambda: [np.apply_along_axis(sklearn_column, 0, x) for x in features[::every]],
                # scikit-learn has no variance floor, which decides a few columns.
                tolerance=1e-3,
                difference=lambda ours, theirs: mean_difference(
                    np.concatenate(ours[::every]), np.concatenate(theirs)
                ),
                share=len(features[::every]) / len(features),
            )
        },
    )


def sklearn_column(x: np.ndarray) -> np.ndarray:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    z, centre = stats.zscore(x.astype(float))[:, None], special.ndtri(0.75)
    mixture = GaussianMixture(
        2,
        covariance_type="diag",
        tol=0,
        max_iter=5,
        init_params="random_from_data",  # the cheapest start; the next three lines replace it
        weights_init=[0.5, 0.5],
        means_init=[[-centre], [centre]],
        precisions_init=np.full((2, 1), 1 / (1 - centre**2)),
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        mixture.fit(z)
    cdf = special.ndtr((z - mixture.means_.T) / np.sqrt(mixture.covariances_.T)) @ mixture.weights_
    return special.ndtri(cdf)
