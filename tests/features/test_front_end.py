import jax
import kaldi_native_fbank as knf
import msgspec
import numpy as np
import pytest
import soundfile
from kaldi_native_io import SequentialFloatMatrixReader
from numpy.testing import assert_allclose, assert_array_equal

from jaxnorm.drivers.extraction import extract_features, extract_warped
from jaxnorm.drivers.normalizers import normalize_utterances
from jaxnorm.errors import DataWarning, InputError
from jaxnorm.features.cepstra import compute_features
from jaxnorm.features.config import FeatureConfig
from jaxnorm.features.context import add_deltas, splice

RATE = 16000
MFCC = FeatureConfig()
EVERYTHING = FeatureConfig(kind="plp", use_energy=True, subtract_noise=True)


def archive(path):
    return {key: matrix.copy() for key, matrix in SequentialFloatMatrixReader(f"ark:{path}")}


def an4_waves(test_data, keys):
    names = ["an4/wav/an4_clstk/{0}/{1}-{0}-{2}.wav".format(*key.split("-")) for key in keys]
    return [soundfile.read(test_data / name, dtype="int16")[0] for name in names]


def noise(samples, seed=0):
    return np.random.default_rng(seed).normal(0, 1000, samples).astype(np.float32)


@pytest.mark.parametrize(
    ("name", "config", "warp"),
    [
        ("mfcc", MFCC, 1.0),
        ("mfcc-warp0.9", MFCC, 0.9),
        ("plp", FeatureConfig(kind="plp", use_energy=True), 1.0),
    ],
)
def test_cepstra_match_kaldi(test_data, parity, name, config, warp):
    wanted = archive(parity / f"{name}.ark")
    keys = list(wanted)
    ours = extract_features(
        an4_waves(test_data, keys), keys, rate=RATE, config=config, warps=[warp] * len(keys)
    )
    for key, features in zip(keys, ours, strict=True):
        assert_allclose(features, wanted[key], atol=5e-3 if name == "mfcc" else 5e-4)


@pytest.mark.slow
def test_speaker_means_deltas_and_sliding_mvn_match_kaldi(parity):
    mfcc, sliding = archive(parity / "mfcc.ark"), archive(parity / "sliding.ark")
    centred = normalize_utterances(mfcc, "cmn", speakers={key: key[:4] for key in mfcc})
    for key, wanted in archive(parity / "feats.ark").items():
        padded = np.pad(centred[key], ((0, 1024 - len(wanted)), (0, 0)), constant_values=np.nan)
        deltas = np.asarray(add_deltas(padded, ~np.isnan(padded[:, 0])))
        assert_allclose(deltas[: len(wanted)], wanted, atol=2e-4)
    ours = normalize_utterances(mfcc, "sliding-mvn", window=150)
    for key, wanted in sliding.items():
        assert_allclose(ours[key], wanted, atol=1e-4)


@pytest.mark.parametrize(("rate", "length_ms"), [(8000, 25), (22050, 25), (44100, 8)])
@pytest.mark.slow
def test_filterbanks_match_kaldi_native_fbank_at_other_rates(rate, length_ms):
    options = knf.FbankOptions()
    options.frame_opts.samp_freq, options.frame_opts.dither = rate, 0
    options.frame_opts.frame_length_ms = length_ms
    options.mel_opts.num_bins, options.mel_opts.high_freq, options.use_energy = 30, -200, True
    peer, wave = knf.OnlineFbank(options), noise(rate) + 500
    peer.accept_waveform(rate, wave.tolist())
    config = FeatureConfig(
        kind="fbank", bins=30, high_hz=-200, use_energy=True, frame_length_ms=length_ms
    )
    wanted = [peer.get_frame(t) for t in range(peer.num_frames_ready)]
    assert_allclose(extract_features([wave], ["a"], rate=rate, config=config)[0], wanted, atol=2e-3)


@pytest.mark.slow
def test_pieces_and_masks_give_the_features_of_the_whole_waveform():
    wave, warps = noise(20_000) * np.linspace(0.1, 1, 20_000, dtype=np.float32), [0.85, 1.15]
    padded = np.pad(wave, (0, 4000), constant_values=np.nan)
    pieces = extract_warped([noise(999), wave], ["a", "b"], RATE, EVERYTHING, warps)[1]
    whole = jax.vmap(
        lambda warp: compute_features(
            padded, ~np.isnan(padded), rate=RATE, config=EVERYTHING, warp=warp
        )
    )(np.array(warps))
    assert_allclose(whole[:, : pieces.shape[1]], pieces, atol=1e-3)
    assert not whole[:, pieces.shape[1] :].any()


@pytest.mark.slow
def test_the_gradient_in_warp_and_samples_matches_finite_differences(x64):
    @jax.jit
    @jax.value_and_grad
    def loss(inputs):
        return compute_features(inputs[1:], rate=RATE, config=EVERYTHING, warp=inputs[0]).sum()

    inputs = np.concatenate([[0.93], np.zeros(400), noise(1000)])  # one frame is digital silence
    step = 1e-7 * np.concatenate([[1], np.zeros(400), noise(1000, seed=1)])
    numeric = (loss(inputs + step)[0] - loss(inputs - step)[0]) / 2
    assert_allclose(loss(inputs)[1] @ step, numeric, rtol=1e-5)


def test_the_front_end_lowers_for_accelerators():
    def front_end(wave, warp):
        return splice(add_deltas(compute_features(wave, rate=RATE, config=EVERYTHING, warp=warp)))

    lowered = jax.export.export(jax.jit(front_end), platforms=["cuda", "tpu"])(noise(999), 1.0)
    text = lowered.mlir_module()
    assert "f64>" not in text
    assert "callback" not in text


@pytest.mark.slow
def test_subtraction_lowers_noise_and_keeps_the_signal():
    wave = np.concatenate([np.zeros(8000), noise(32_000) / 10])  # silence must not pass for noise
    wave[24_000:] += 10_000 * np.sin(2 * np.pi * 1000 / RATE * np.arange(16_000))
    plain, cleaned = (
        extract_features(
            [wave], ["a"], rate=RATE, config=FeatureConfig(kind="fbank", subtract_noise=on)
        )[0]
        for on in (False, True)
    )
    assert (plain - cleaned)[55:140].mean() > 1
    assert_allclose(cleaned[160:].max(1), plain[160:].max(1), atol=0.01)


def test_dither_belongs_to_the_utterance_and_has_its_stated_size():
    config, silence = FeatureConfig(dither=2.0, use_energy=True), np.zeros(RATE)
    alone = extract_features([silence], ["a"], rate=RATE, config=config)[0]
    other, together = extract_features([silence, silence], ["b", "a"], rate=RATE, config=config)
    assert_array_equal(together, alone)
    assert not np.allclose(other, alone)
    assert not np.allclose(
        extract_features([silence], ["a"], rate=RATE, config=config, seed=1)[0], alone
    )
    pure = compute_features(silence, rate=RATE, config=config, key=jax.random.key(0))
    assert_allclose([alone[:, 0].mean(), pure[:, 0].mean()], np.log(400 * 2.0**2), atol=0.05)


@pytest.mark.parametrize("config", [MFCC, EVERYTHING])
def test_silence_is_finite_and_short_audio_is_kept_empty(config):
    waves = [np.zeros(400), noise(399), np.zeros(0)]
    with pytest.warns(DataWarning, match="25 ms: short, empty"):
        features = extract_features(waves, ["silent", "short", "empty"], rate=RATE, config=config)
    assert [x.shape for x in features] == [(1, 13), (0, 13), (0, 13)]
    assert np.isfinite(features[0]).all()
    with pytest.warns(DataWarning):
        assert extract_features(waves[1:2], ["short"], rate=RATE, config=config)[0].shape == (0, 13)
    assert compute_features(waves[1], rate=RATE, config=config).shape == (0, 13)


def test_new_lengths_compile_nothing(caplog):
    extract_features([noise(500)], ["a"], rate=RATE, config=MFCC)
    waves = [noise(400 + 160 * n) for n in range(200)]
    jax.config.update("jax_log_compiles", True)  # the context manager would miss other threads
    try:
        features = extract_features(waves, list(map(str, range(200))), rate=RATE, config=MFCC)
    finally:
        jax.config.update("jax_log_compiles", False)
    assert [len(x) for x in features] == list(range(1, 201))
    assert "Compiling" not in caplog.text


def test_splicing_repeats_the_real_ends_and_skips_masked_frames():
    x = np.array([[np.nan], [1], [2], [np.nan], [3], [np.nan]])
    wanted = [[0, 0, 0], [1, 1, 2], [1, 2, 3], [0, 0, 0], [2, 3, 3], [0, 0, 0]]
    assert_array_equal(splice(x, ~np.isnan(x[:, 0]), context=1), wanted)
    assert add_deltas(x[:0]).shape == (0, 3)


@pytest.mark.parametrize(
    ("wave", "rate", "config", "warp", "message"),
    [
        (np.array([0, 1, np.nan]), RATE, MFCC, 1, "key: sample 2 is nan"),
        (np.zeros((500, 2)), RATE, MFCC, 1, "key: .* one channel"),
        (np.zeros(500), 8000, FeatureConfig(high_hz=7600), 1, "7600 Hz does not fit"),
        (np.zeros(500), 16, MFCC, 1, "check the sample rate"),
        (np.zeros(500), RATE, MFCC, 0, "warp factors"),
    ],
)
def test_unusable_input_is_named(wave, rate, config, warp, message):
    with pytest.raises(InputError, match=message):
        extract_features([wave], ["key"], rate=rate, config=config, warps=[warp])


def test_a_config_from_a_file_is_checked():
    with pytest.raises(msgspec.ValidationError, match="cepstra is 30"):
        msgspec.toml.decode("cepstra = 30", type=FeatureConfig)
