"""Audio whose header gives no length, or a wrong one, is read whole."""

import io
import warnings

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

import jaxnorm
from jaxnorm.io.formats.audio import FileAudio
from jaxnorm.io.formats.mp3 import _mpeg_frame_size
from jaxnorm.io.formats.streamed_audio import untrusted_format

RATE = 16000
RANDOM = np.random.default_rng(0)
# Loud noise and then a faint tone, so that the first frames' bit rate misleads.
SOUND = np.concatenate(
    [RANDOM.normal(0, 5000, RATE), 300 * np.sin(np.arange(9 * RATE) / 9)]
).astype(np.int16)


def encoded(form, samples=SOUND, rate=RATE, **options):
    soundfile.write(file := io.BytesIO(), samples, rate, format=form, **options)
    return file.getvalue()


def read(data, tmp_path):
    (tmp_path / "sound").write_bytes(data)
    return jaxnorm.read_audio(tmp_path / "sound")[0]


def with_length(flac, samples):
    return flac[:22] + samples.to_bytes(4) + bytes(16) + flac[42:]


@pytest.mark.parametrize("form", ["MP3", "FLAC", "OGG", "WAV"])
def test_a_sound_file_stays_with_libsndfile(form):
    assert untrusted_format(io.BytesIO(encoded(form))) is None


@pytest.mark.parametrize("more_lost", [0, 100])
def test_an_mp3_cut_from_a_stream(more_lost, tmp_path):
    whole = encoded("MP3", bitrate_mode="VARIABLE", compression_level=0.5)
    with warnings.catch_warnings(action="ignore" if more_lost else "error"):
        found = read(whole[_mpeg_frame_size(whole) + more_lost :], tmp_path)
    wanted = read(whole, tmp_path)
    assert abs(len(found) - len(wanted)) < 0.15 * RATE
    if not more_lost:  # only the encoder's delay is no longer known
        delay = np.correlate(found[:9000], wanted[:6000]).argmax()
        assert_allclose(found[delay:][: len(wanted)], wanted, atol=2)


@pytest.mark.parametrize("stated", [0, 5000])
@pytest.mark.parametrize("subtype", ["PCM_16", "PCM_24"])
def test_a_flac_whose_length_is_missing_or_short(stated, subtype, tmp_path):
    stereo = np.stack([SOUND, -SOUND // 2], axis=1)
    (path := tmp_path / "a.flac").write_bytes(
        with_length(encoded("FLAC", stereo, subtype=subtype), stated)
    )
    assert_array_equal(jaxnorm.read_audio(path, channel=1)[0], stereo[:, 1])
    assert_array_equal(FileAudio(str(path), 8.0, 9.0, 0).read(RATE), SOUND[8 * RATE : 9 * RATE])


def test_a_truncated_flac_is_named(tmp_path):
    whole = encoded("FLAC")
    with pytest.warns(jaxnorm.DataWarning, match="sound: truncated"):
        found = read(whole[: len(whole) * 3 // 4], tmp_path)
    assert len(found) > RATE
    assert_array_equal(found, SOUND[: len(found)])


@pytest.mark.parametrize("form", ["MP3", "FLAC", "OGG"])
@pytest.mark.parametrize("second", [SOUND, SOUND[:RATE]], ids=["alike", "shorter"])
def test_joined_files(form, second, tmp_path):
    found = read(encoded(form) + encoded(form, second), tmp_path)
    assert abs(len(found) - len(SOUND) - len(second)) < 0.3 * RATE


@pytest.mark.parametrize("form", ["MP3", "FLAC", "OGG"])
def test_joined_files_of_two_rates_are_refused(form, tmp_path):
    with pytest.raises(jaxnorm.InputError, match=r"sound: .*joined"):
        read(encoded(form) + encoded(form, SOUND[:RATE], 8000), tmp_path)


@pytest.mark.parametrize(
    ("form", "at", "size"), [("AU", 8, 4), ("RF64", 28, 8), ("W64", 96, 8), ("CAF", 4084, 8)]
)
def test_other_headers_that_count_too_little(form, at, size, tmp_path):
    whole = encoded(form)
    order = "big" if form in ("AU", "CAF") else "little"
    assert abs(int.from_bytes(whole[at : at + size], order) - SOUND.nbytes) < 32
    short = whole[:at] + (2024).to_bytes(size, order) + whole[at + size :]
    with warnings.catch_warnings(action="ignore"):
        assert_array_equal(read(short, tmp_path), SOUND)
    with warnings.catch_warnings(action="error"):
        assert_array_equal(read(whole, tmp_path), SOUND)
