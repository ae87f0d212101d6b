import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

from jaxnorm.corpus.loading import load_corpus
from jaxnorm.corpus.utterances import load_utterances
from jaxnorm.errors import DataWarning, InputError
from jaxnorm.io.formats.audio import MemoryAudio


def tone(rate=8000):
    """One second, in steps that eight bits can hold."""
    return np.round(100 * np.sin(2 * np.pi * 200 * np.arange(rate) / rate)).astype(int) * 256


def write_tone(path, rate=8000, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, tone(rate) / 32768, rate, **options)
    return path


def only(path, **options):
    (utterance,) = load_utterances(path, **options)
    return utterance.audio


@pytest.fixture
def corpus(tmp_path):
    for name in ("train", "test"):
        write_tone(tmp_path / name / "my audio" / "r.wav")
        tables = {"wav.scp": "r my audio/r.wav", "segments": "b r 0.5 -1\na r 0.25 0.5"}
        tables |= {"text": "a <s> cafe\u0301 </s>\nb YES", "utt2spk": "a s1\nb s2"}
        for table, text in tables.items():
            (tmp_path / name / table).write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    (tmp_path / "lexicon.txt").write_text("café K\nYES Y EH S\n", "utf-8")
    return tmp_path


@pytest.mark.parametrize(
    ("form", "subtype"),
    [("WAV", kind) for kind in ("PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE")]
    + [("WAVEX", "PCM_24"), ("FLAC", "PCM_16"), ("FLAC", "PCM_24"), ("NIST", "PCM_16")],
)
def test_the_same_sound_in_any_format_under_any_name(tmp_path, form, subtype):
    audio = only(write_tone(tmp_path / "x.raw", format=form, subtype=subtype))
    assert_array_equal(audio.read(8000), tone().astype(np.float32), strict=True)
    assert audio.fingerprint() == MemoryAudio(tone(), 8000).fingerprint()
    assert audio.fingerprint() != MemoryAudio(tone() + 1, 8000).fingerprint()


def test_another_rate_is_resampled(tmp_path):
    samples = only(write_tone(tmp_path / "x.wav", 44100)).read(8000)
    assert_allclose(samples[200:-200], tone()[200:-200], atol=256)


def test_the_first_channel_is_used_unless_a_segment_names_one(tmp_path):
    soundfile.write(tmp_path / "x.wav", np.c_[tone(), -tone()] / 32768, 8000)
    with pytest.warns(DataWarning, match="only the first"):
        assert_array_equal(only(tmp_path).read(8000), tone())
    (tmp_path / "wav.scp").write_text("r x.wav")
    (tmp_path / "segments").write_text("a r 0 -1 1")
    assert_array_equal(only(tmp_path).read(8000), -tone())


def test_unusable_audio_is_named(tmp_path):
    header = b"NIST_1A\n   1024\nsample_coding -s26 pcm,embedded-shorten-v2.00\nend_head\n"
    (tmp_path / "a.sph").write_bytes(header.ljust(1100))
    (tmp_path / "b.wav").write_bytes(b"")
    soundfile.write(tmp_path / "c.wav", [0, np.nan], 8000, "FLOAT")
    messages = ["shorten.*sph2pipe", r"b\.wav: damaged", "sample 1 is not finite"]
    for utterance, message in zip(load_utterances(tmp_path), messages, strict=True):
        with pytest.raises(InputError, match=message):
            utterance.audio.read(8000)


@pytest.mark.parametrize("form", ["WAV", "NIST"])
def test_truncated_audio_is_reported(tmp_path, form):
    path = write_tone(tmp_path / "x", format=form)
    path.write_bytes(path.read_bytes()[:-2000])
    with pytest.warns(DataWarning, match="truncated"):
        assert_array_equal(only(path).read(8000), tone()[:-1000])


def test_a_command_in_wav_scp_needs_the_flag_and_runs_once(tmp_path):
    log = tmp_path / "log"
    (tmp_path / "wav.scp").write_text(f"r echo >> {log}; cat {write_tone(tmp_path / 'x.wav')} |")
    (tmp_path / "segments").write_text("a r 0 0.5\nb r 0.5 -1")
    with pytest.raises(InputError, match=r"wav\.scp, line 1.*--allow-commands"):
        load_utterances(tmp_path)
    assert not log.exists()
    halves = [one.audio.read(8000) for one in load_utterances(tmp_path, allow_commands=True)]
    assert_array_equal(np.concatenate(halves), tone())
    assert log.read_text() == "\n"


def test_keys_of_a_folder(tmp_path):
    for name in ("ann/take 1.wav", "bob/take 2.flac"):
        write_tone(tmp_path / name)
    (tmp_path / "ann/loop").symlink_to(tmp_path)
    (tmp_path / "ann/._take 1.wav").write_bytes(bytes(9))
    assert [one.key for one in load_utterances(tmp_path)] == ["take_1", "take_2"]
    write_tone(tmp_path / "bob/take 1.wav")
    keys = [one.key for one in load_utterances(tmp_path)]
    assert keys == ["ann-take_1", "bob-take_1", "bob-take_2"]


def test_data_directories(corpus):
    loaded = load_corpus(corpus)
    first, second = loaded.train
    assert (first.key, first.speaker, first.words) == ("a", "s1", ("café",))
    assert (loaded.sample_rate, loaded.dev, loaded.language_model) == (8000, (), None)
    assert_array_equal(first.audio.read(8000), tone()[2000:4000])
    assert_array_equal(second.audio.read(8000), tone()[4000:])


def test_mixed_rates_take_the_lowest(corpus):
    write_tone(corpus / "train/my audio/r.wav", 16000)
    with pytest.warns(DataWarning, match="resampled to the 8000 Hz"):
        assert load_corpus(corpus).sample_rate == 8000


@pytest.mark.parametrize(
    ("table", "text", "message"),
    [
        ("text", "a YES\nb YESS", r"'YESS' \(in b\); did you mean 'YES'"),
        ("text", "a YES", "no transcript for 'b'"),
        ("utt2spk", "a s", "no speaker for 'b'"),
        ("wav.scp", "r gone.wav", "audio of 'r' is missing"),
        ("segments", "a R 0 1", "'R' is not in wav.scp; did you mean 'r'"),
        ("segments", "a r 0,5 1", "line 1: expected"),
        ("segments", "a r 0.5 0.2", "later than START"),
        ("segments", "a r nan 1", "later than START"),
        ("segments", "a r 0 9\nb r 0 1", "lasts 1.00 s"),
    ],
)
def test_faults_are_named(corpus, table, text, message):
    (corpus / "train" / table).write_text(text)
    with pytest.raises(InputError, match=message):
        load_corpus(corpus).train[0].audio.read(8000)


def test_unknown_words_in_tests_stay_and_in_training_become_unk(corpus):
    (corpus / "lexicon.txt").write_text("<UNK> SPN\nYES Y EH S\n")
    with pytest.warns(DataWarning, match="café"):
        loaded = load_corpus(corpus)
    assert (loaded.train[0].words, loaded.test[0].words) == (("<UNK>",), ("café",))


def test_an4(test_data):
    an4 = load_corpus(test_data / "an4")
    assert (len(an4.train), len({one.speaker for one in an4.train})) == (948, 74)
    assert (len(an4.test), sum(len(one.words) for one in an4.test)) == (130, 773)
    assert an4.sample_rate == 16000
    assert an4.lexicon["A"] == (("AH",), ("EY",))
