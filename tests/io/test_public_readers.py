import gzip

import kaldi_native_io as native
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from jaxnorm import DataWarning, InputError, KaldiModel, read_alignments, read_audio

MODEL = KaldiModel(None, np.array([-1, 0, 0, 5]), np.array([-1, 1, 1, 2]))


def tone(rate):
    return 8000 * np.sin(2 * np.pi * 200 * np.arange(rate // 10) / rate)


@pytest.fixture
def stereo(tmp_path):
    channels = np.stack([np.zeros(800), tone(8000)], axis=1)
    soundfile.write(tmp_path / "two.flac", channels.round().astype(np.int16), 8000)
    return tmp_path / "two.flac"


def test_a_channel_is_read_on_the_16_bit_scale_at_any_rate(stereo):
    samples, rate = read_audio(stereo, channel=1)
    assert rate == 8000
    assert_array_equal(samples, tone(8000).round().astype("f"), strict=True)
    samples, rate = read_audio(stereo, channel=1, rate=16000)
    assert rate == 16000
    assert_allclose(samples[200:-200], tone(16000)[200:-200], atol=2)
    with pytest.warns(DataWarning, match="only the first"):
        assert not read_audio(stereo)[0].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channel": 2}, "no channel 2"),
        ({"channel": -1}, "channel is -1"),
        ({"rate": 16}, "rate is 16"),
    ],
)
def test_a_channel_or_rate_that_cannot_be_is_refused(stereo, options, message):
    with pytest.raises(InputError, match=message):
        read_audio(stereo, **options)


@pytest.fixture
def archives(tmp_path):
    with native.Int32VectorWriter(f"ark:{tmp_path / 'plain'}") as writer:
        writer.write("b", [1, 3, 3])
    (tmp_path / "ali.1.gz").write_bytes(gzip.compress((tmp_path / "plain").read_bytes()))
    (tmp_path / "ali.2.txt").write_text("a 2 1\n")
    return [tmp_path / "ali.1.gz", tmp_path / "ali.2.txt"]


def test_archives_of_alignments_are_joined_and_a_model_gives_pdfs(archives):
    def as_lists(*arguments):
        return [(key, ids.tolist()) for key, ids in read_alignments(*arguments).items()]

    assert as_lists(archives) == [("b", [1, 3, 3]), ("a", [2, 1])]
    assert as_lists(f"ark:{archives[0]}", MODEL) == [("b", [0, 5, 5])]


def test_alignments_that_repeat_or_miss_the_model_are_refused(archives):
    with pytest.raises(InputError, match=r"plain: key 'b' is also in .*ali\.1\.gz"):
        read_alignments([*archives, archives[0].with_name("plain")])
    archives[1].write_text("a 2 0\n")
    with pytest.raises(InputError, match="key 'a': frame 1 has id 0, outside 1 to 3"):
        read_alignments(archives, MODEL)
    with pytest.raises(InputError, match="sources is empty"):
        read_alignments([])
