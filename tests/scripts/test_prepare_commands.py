import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from jaxnorm import InputError, read_corpus

WORDS = {"zoom in": 100, "stop": 200, "up": 300}


@pytest.fixture
def prepare(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    from prepare_commands import prepare

    yield prepare
    del sys.modules["prepare_commands"]


@pytest.fixture
def clone(tmp_path):
    """Each clip is a constant that tells its word and its take."""
    for speaker, table in enumerate(["train.csv", "val.csv", "test.csv"], 1):
        lines = ["file,class"]
        for word, value in WORDS.items():
            (tmp_path / "clone/dataset" / word).mkdir(parents=True, exist_ok=True)
            for take in range(8):
                file = f"dataset/{word}/{speaker:08}_NO_{take:02}.wav"
                samples = np.full(160, value + take, np.int16)
                soundfile.write(tmp_path / "clone" / file, samples, 16000)
                lines.append(f"{file},{word}")
        (tmp_path / "clone" / table).write_text("\n".join(lines))
    return tmp_path / "clone"


def test_every_clip_is_used_once_under_its_own_word(prepare, clone, tmp_path):
    prepare(clone, tmp_path / "out")
    part = read_corpus(tmp_path / "out")["dev"]
    names = {value: word.upper().replace(" ", "_") for word, value in WORDS.items()}
    used = []
    for key, samples in part["audio"].items():
        values = samples[::160].astype(int).tolist()
        assert [names[value - value % 100] for value in values] == part["text"][key].split()
        assert 1 <= len(values) <= 7 and part["speakers"][key] == "s02"
        used += values
    assert sorted(used) == [value + take for value in WORDS.values() for take in range(8)]


def test_a_malformed_table_is_named_and_nothing_is_written(prepare, clone, tmp_path):
    (clone / "test.csv").write_text("file,class\ndataset/up/first.wav,up\n")
    with pytest.raises(InputError, match=r"test\.csv:2"):
        prepare(clone, tmp_path / "out")
    assert not (tmp_path / "out").exists()
