"""Recordings with odd headers, in archives, and in segments."""

import gzip
import io
import struct

import kaldi_native_io as native
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_array_equal

from jaxnorm import DataWarning, InputError, read_audio
from jaxnorm.corpus.utterances import load_utterances

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES = np.arange(-2000, 2000, dtype=np.int16)
COMMENT = b"LIST\x1c\0\0\0INFOICMT\x10\0\0\0data for a test\0"


def wave(size=8000, before=b"", after=b"", riff=None):
    form = b"WAVEfmt " + struct.pack("<iHHiiHH", 16, 1, 1, 16000, 32000, 2, 16)
    body = form + before + b"data" + struct.pack("<I", size) + SAMPLES.tobytes() + after
    return b"RIFF" + struct.pack("<I", len(body) if riff is None else riff) + body


def heard(tmp_path, data):
    (tmp_path / "a").write_bytes(data)
    return read_audio(tmp_path / "a")[0]


@pytest.mark.parametrize(
    "data",
    [
        wave(before=COMMENT),
        wave(before=b"JUNK\3\0\0\0abc\0" + 60 * COMMENT),
        wave(after=3 * COMMENT),
        wave(after=b"TAG" + bytes(125), riff=8036),
        wave(0xFFFFFFFF, riff=0xFFFFFFFF),
        wave(0x7FFFF000, riff=0x7FFFF024),
    ],
    ids=range(6),
)
def test_whole_waves_give_no_warning(tmp_path, data):
    assert_array_equal(heard(tmp_path, data), SAMPLES)


@pytest.mark.parametrize(
    "data",
    [wave(0, riff=0), wave(0, riff=36), wave(0, COMMENT), wave(4096, riff=4132)],
    ids=range(4),
)
def test_an_unfinished_header(tmp_path, data):
    with pytest.warns(DataWarning, match=r"counts \d+ of 8000 bytes"):
        assert_array_equal(heard(tmp_path, data), SAMPLES)


def test_an_unfinished_header_of_aiff(tmp_path):
    soundfile.write(file := io.BytesIO(), SAMPLES, 16000, format="AIFF")
    data = bytearray(file.getvalue())
    for place, size in ((4, 46), (data.find(b"COMM") + 10, 0), (data.find(b"SSND") + 4, 8)):
        struct.pack_into(">I", data, place, size)
    with pytest.warns(DataWarning, match="using them all"):
        assert_array_equal(heard(tmp_path, data), SAMPLES)


def test_joined_waves_are_named(tmp_path):
    with pytest.warns(DataWarning, match="only the first"):
        assert_array_equal(heard(tmp_path, wave() + wave()), SAMPLES)


def test_segments_round_half_a_sample_up_as_kaldi_does(tmp_path):
    soundfile.write(tmp_path / "r.wav", SAMPLES, 22050)
    (tmp_path / "wav.scp").write_text("r r.wav")
    (tmp_path / "segments").write_text("a r 0.01 0.05")  # 220.5 to 1102.5
    assert_array_equal(load_utterances(tmp_path)[0].audio.read(22050), SAMPLES[221:1103])


@pytest.fixture
def archive(tmp_path):
    with native.WaveWriter(f"ark,scp:{tmp_path}/wav.ark,{tmp_path}/wav.scp") as writer:
        for key, samples in (("a", SAMPLES), ("b", -SAMPLES[:999])):
            writer.write(key, native.WaveData(16000, native.FloatMatrix(np.float32([samples]))))
    (tmp_path / "wav.ark.gz").write_bytes(gzip.compress((tmp_path / "wav.ark").read_bytes()))
    return tmp_path


@pytest.mark.parametrize(
    "form", ["{}/wav.ark", "{}/wav.ark.gz", "scp:{}/wav.scp", "{}", "ark:cat {}/wav.ark |"]
)
def test_an_archive_of_waves(archive, form):
    first, second = load_utterances(form.format(archive), allow_commands=True)
    assert (first.key, second.key, second.audio.native_rate()) == ("a", "b", 16000)
    assert_array_equal(second.audio.read(16000), -SAMPLES[:999])
    assert_array_equal(first.audio.read(16000), SAMPLES)


def test_a_truncated_archive_of_waves(archive):
    (archive / "cut").write_bytes((archive / "wav.ark").read_bytes()[:-9])
    with pytest.raises(InputError, match=r"key 'b'.*truncated"):
        load_utterances(archive / "cut")
