"""LibriSpeech's own folders work wherever a data directory does."""

import gzip
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

import jaxnorm
from jaxnorm.cli.main import main
from jaxnorm.corpus.loading import is_corpus, load_corpus
from jaxnorm.corpus.screening import screened
from jaxnorm.corpus.utterances import load_utterances
from jaxnorm.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::jaxnorm.errors.DataWarning")

ROOT = Path("LibriSpeech")
TRAIN = ROOT / "train-clean-5"
TRANSCRIPTS = TRAIN / "19/198/19-198.trans.txt"
CHAPTERS = ("19-198", "19-227", "198-209")
KEYS = [f"{chapter}-000{number}" for chapter in CHAPTERS for number in (0, 1)]
ARPA = "\\data\\\nngram 1=4\n\\1-grams:\n-1 <s>\n-1 </s>\n-1 YES\n-1 NO\n\\end\\\n"


def write_chapter(subset, chapter, takes=None):
    noise = np.random.default_rng(0).normal(0, 0.03, (2, 4000))
    takes = takes or list(zip(("YES NO", "NO"), noise, strict=True))
    (folder := Path(subset, *chapter.split("-"))).mkdir(parents=True)
    lines = []
    for number, (words, samples) in enumerate(takes):
        soundfile.write(folder / f"{chapter}-{number:04}.flac", samples, 8000)
        lines.append(f"{chapter}-{number:04} {words}\n")
    (folder / f"{chapter}.trans.txt").write_text("".join(lines))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for chapter in CHAPTERS:
        write_chapter(TRAIN, chapter)
    write_chapter(ROOT / "test-clean", "61-70")
    (ROOT / "SPEAKERS.TXT").write_text("; ID | SEX\n")


@pytest.fixture
def run(capsys):
    def messages(line, status=0):
        assert main(line.split()) == status
        return "".join(capsys.readouterr())

    return messages


def tables(utterances):
    return [(one.key, one.speaker, one.words) for one in utterances]


def speakers(corpus):
    return {name: sorted({one.speaker for one in each}) for name, each in corpus.sets.items()}


def test_a_subset_a_speaker_and_a_chapter_have_speakers_and_words():
    words = [("YES", "NO"), ("NO",)] * 3
    expected = list(zip(KEYS, ["19"] * 4 + ["198"] * 2, words, strict=True))
    assert tables(load_utterances(TRAIN)) == expected
    assert tables(load_utterances(TRAIN / "19")) == expected[:4]
    assert tables(load_utterances(TRAIN / "19/198")) == expected[:2]


def test_transcripts_may_be_saved_by_any_editor():
    before = tables(load_utterances(TRAIN))
    TRANSCRIPTS.write_bytes("19-198-0001\tNO \r\n\r\n19-198-0000 YES  NO".encode("utf-16"))
    assert tables(load_utterances(TRAIN)) == before


def test_a_folders_own_tables_come_first():
    (TRAIN / "utt2spk").write_text("".join(f"{key} {key[:-5]}\n" for key in KEYS))
    assert {one.speaker for one in load_utterances(TRAIN)} == set(CHAPTERS)
    (TRAIN / "text").write_text("".join(f"{key} OH\n" for key in KEYS))
    assert {one.words for one in load_utterances(TRAIN)} == {("OH",)}


def test_other_folders_of_numbered_recordings_stay_plain():
    Path("diary").mkdir()
    soundfile.write("diary/12-25-2026.wav", np.zeros(800), 8000)
    assert tables(load_utterances("diary")) == [("12-25-2026", "12-25-2026", None)]


def test_the_sets_of_a_corpus_may_be_links_or_folders_of_links():
    write_chapter(ROOT / "train-other-500", "20-205")
    Path("corpus/train").mkdir(parents=True)
    for name in ("train-clean-5", "train-other-500"):
        Path("corpus/train", name).symlink_to((ROOT / name).absolute())
    Path("corpus/test").symlink_to("../LibriSpeech/test-clean")
    expected = {"train": ["19", "198", "20"], "dev": [], "test": ["61"]}
    assert speakers(load_corpus("corpus")) == expected


def test_subsets_are_chosen_by_their_names_and_named():
    others = {"train-other-500": "1-1", "dev-clean": "2-2", "dev-other": "3-3", "test-other": "4-4"}
    for subset, chapter in others.items():
        write_chapter(ROOT / subset, chapter)
    with pytest.warns(DataWarning) as caught:
        corpus = load_corpus(ROOT)
    assert speakers(corpus) == {"train": ["1", "19", "198"], "dev": ["2"], "test": ["61"]}
    assert [one.key for one in corpus.train] == sorted(one.key for one in corpus.train)
    said = "\n".join(str(warning.message) for warning in caught)
    assert "train-clean-5 + train-other-500 as train, dev-clean as dev, test-clean as test" in said
    assert "dev-other, test-other is not read" in said
    assert "no lexicon and no language model" in said
    assert "utt2spk" not in said
    (ROOT / "test").symlink_to("test-other")
    with pytest.warns(DataWarning, match="dev-other, test-clean is not read"):
        assert speakers(load_corpus(ROOT))["test"] == ["4"]
    (ROOT / "test").unlink()
    (ROOT / "test").symlink_to("dev-clean")  # which must then not also choose the settings
    assert speakers(load_corpus(ROOT))["dev"] == ["3"]


def test_mini_librispeech_is_scored_on_its_dev_set_and_yields_to_the_full_corpus():
    (ROOT / "test-clean").rename(ROOT / "dev-clean-2")
    with pytest.warns(DataWarning, match="train-clean-5 as train, dev-clean-2 as test"):
        assert speakers(load_corpus(ROOT)) == {"train": ["19", "198"], "dev": [], "test": ["61"]}
    shutil.copytree(TRAIN, ROOT / "train-clean-100")
    with pytest.warns(DataWarning, match="train-clean-5 is not read"):
        assert [one.key for one in load_corpus(ROOT).train] == KEYS


def test_one_subset_is_no_corpus(run):
    shutil.rmtree(ROOT / "test-clean")
    assert not is_corpus(ROOT)
    assert "LibriSpeech folder" in run(f"info {ROOT}")
    with pytest.raises(InputError, match="has only train-clean-5"):
        load_corpus(ROOT)


@pytest.mark.parametrize("place", [ROOT, Path()])
def test_openslrs_lexicon_and_model_are_found_under_their_names(place):
    (place / "librispeech-lexicon.txt").write_text("NO  N OW1\nYES\tY EH1 S\n")
    (place / "3-gram.pruned.3e-7.arpa.gz").write_bytes(gzip.compress(ARPA.encode()))
    with pytest.warns(DataWarning, match=r"lexicon.txt as the lexicon, .*gz as the language model"):
        corpus = load_corpus(ROOT)
    assert corpus.lexicon["NO"] == (("N", "OW1"),)
    assert "YES" in corpus.language_model.words
    (ROOT / "lexicon.txt").write_text("NO N OW\nYES Y EH S\n")
    assert load_corpus(ROOT).lexicon["NO"] == (("N", "OW"),)


def test_missing_audio_costs_its_utterance(run):
    (TRAIN / "19/198/19-198-0001.flac").unlink()
    message = "19-198.trans.txt, line 2: the audio of '19-198-0001' is missing"
    assert message in run(f"info {TRAIN}", status=1)
    with pytest.warns(DataWarning, match=message):
        assert len(screened(load_corpus(ROOT)).train) == 5


@pytest.mark.parametrize(
    ("content", "message", "left"),
    [
        (None, "'19-198-0000', '19-198-0001'; the file is missing", 4),
        ("", "'19-198-0000', '19-198-0001'; add a line", 4),
        ("19-198-0000 YES NO\n", "'19-198-0001'; add a line", 5),
    ],
)
def test_missing_transcripts_cost_their_utterances(run, content, message, left):
    TRANSCRIPTS.unlink()
    if content is not None:
        TRANSCRIPTS.write_text(content)
    message = f"19-198.trans.txt: no transcript for {message}"
    assert message in run(f"info {TRAIN}", status=1)
    with pytest.warns(DataWarning, match=message):
        assert len(load_corpus(ROOT).train) == left
    assert len(load_utterances(TRAIN)) == 6


def test_a_subset_with_no_transcripts_still_has_speakers():
    for path in TRAIN.rglob("*.trans.txt"):
        path.unlink()
    assert {one.speaker for one in load_utterances(TRAIN)} == {"19", "198"}
    with pytest.raises(InputError, match=r"the file is missing.*6 of 6 utterances"):
        load_corpus(ROOT)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"19-198-0000 YES\nNO\n", "line 2: expected a key such as 19-198-0000"),
        (b"19-227-0000 YES\n", "line 1: expected a key such as 19-198-0000"),
        (b"19-198-0000 YES\n19-198-0000 NO\n", "line 2: duplicate key '19-198-0000'"),
        (b"19-198-0000 CAF\xc9\n", "line 1: byte 0xc9 is not UTF-8"),
        (b"19-198-0000 YES\0\0\0\0", "holds binary data"),
    ],
)
def test_damaged_transcripts_are_named(run, content, message):
    TRANSCRIPTS.write_bytes(content)
    assert message in run(f"info {TRAIN}", status=1)
    with pytest.raises(InputError, match=f"19-198.trans.txt.*{message}"):
        load_utterances(TRAIN)


def test_duplicate_keys_are_named():
    shutil.copytree(TRAIN, ROOT / "train-copy")
    with pytest.raises(InputError, match=r"train-copy: duplicate key '19-198-0000'.*train-clean-5"):
        load_corpus(ROOT)
    with pytest.raises(InputError, match="would share the key '19-198-0000'"):
        load_utterances(ROOT)
    shutil.copy(TRANSCRIPTS, TRAIN / "19")
    with pytest.raises(InputError, match="duplicate key '19-198-0000', first in"):
        load_utterances(TRAIN)


def test_features_and_normalize_treat_it_as_a_data_directory(run):
    run(f"features {TRAIN} data/")
    assert "0 problems" in run("info data")
    assert tables(load_utterances("data")) == tables(load_utterances(TRAIN))
    run(f"normalize {TRAIN} ours.npz --method mvn --per speaker")
    run("normalize data theirs.npz --method mvn --per speaker")
    ours, theirs = jaxnorm.read_features("ours.npz"), jaxnorm.read_features("theirs.npz")
    assert list(ours) == list(theirs) == KEYS
    for key in KEYS:
        np.testing.assert_allclose(ours[key], theirs[key], atol=1e-4)
    assert "would replace the input" in run(f"features {TRAIN} {TRANSCRIPTS}", status=1)


@pytest.mark.slow
def test_a_system_trains_transcribes_and_aligns(run, small_corpus):
    shutil.rmtree(ROOT)
    corpus = load_corpus(small_corpus)
    for subset, utterances in (("train-clean-5", corpus.train), ("test-clean", corpus.test)):
        for number, start in enumerate(range(0, len(utterances), 6)):
            chapter = utterances[start : start + 6]
            takes = [(" ".join(one.words), one.audio.read(8000) / 32768) for one in chapter]
            write_chapter(ROOT / subset, f"{len(utterances)}{number}-1", takes)
    shutil.copy(small_corpus / "lexicon.txt", "librispeech-lexicon.txt")
    stages = [{"do": "normalize", "method": "mvn"}, {"do": "monophones", "alignments": 4}]
    recipe = {"systems": [{"name": "mine", "stages": stages}]}
    (row,) = jaxnorm.run_recipe(recipe, data=ROOT, out="run")["rows"]
    assert row["words"] == sum(len(one.words) for one in corpus.test)
    system, test = "run/systems/mine.safetensors", ROOT / "test-clean"
    assert {one.speaker for one in jaxnorm.transcribe(system, test)} == {"120", "121"}
    aligned = [one.text for one in jaxnorm.align(system, test)]
    assert aligned == [" ".join(one.words) for one in corpus.test]
    transcripts = test / "120/1/120-1.trans.txt"
    assert "would replace the input" in run(f"transcribe {system} {test} {transcripts}", status=1)
