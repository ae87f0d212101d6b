import gzip
import unicodedata

import pytest

from jaxnorm.errors import InputError
from jaxnorm.io.language.lexicon import read_lexicon
from jaxnorm.io.tables.directories import find_speakers, read_utt2spk

LEXICON = "café K AE F EY\nA AH\nA(2) EY\n"
SAVED = {
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-32")
    },
    "unmarked utf-16": lambda text: text.encode("utf-16-le"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\xa0").encode(),
    "padding": lambda text: text.replace("\n", "  \n\n ").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "joined files": lambda text: text.replace("\n", "\n\ufeff").encode() + b"\x1a",
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.fixture
def read(tmp_path):
    def through_file(reader, data):
        (tmp_path / "file").write_bytes(data.encode() if isinstance(data, str) else data)
        return reader(tmp_path / "file")

    return through_file


@pytest.mark.parametrize("way", SAVED)
def test_files_as_people_save_them(read, way):
    assert read(read_utt2spk, SAVED[way]("u2 José\nu1 s\n")) == {"u1": "s", "u2": "José"}
    expected = {"A": (("AH",), ("EY",)), "café": (("K", "AE", "F", "EY"),)}
    assert read(read_lexicon, SAVED[way](LEXICON)) == expected


@pytest.mark.parametrize(
    "text",
    [
        unicodedata.normalize("NFD", LEXICON),
        "A EY\ncafé K AE F EY\nA AH\nA AH\n",
        "A 0.5 AH\nA 1.0 EY\ncafé 1 K AE F EY\n",
        ";;; CMU\n# mine\nA(1) AH # weak\nA(2) EY\ncafé K AE F EY\n",
    ],
)
def test_lexicon_styles(read, text):
    assert list(read(read_lexicon, text).items()) == list(read(read_lexicon, LEXICON).items())


@pytest.mark.parametrize(
    ("reader", "data", "message"),
    [
        (read_utt2spk, "a s\nb José\n".encode("cp1252"), "line 2: byte 0xe9.*UTF-8"),
        (read_utt2spk, "a s\n\na t\n", "line 3: duplicate key 'a', first on line 1"),
        (read_utt2spk, "a,s\n", "line 1: expected UTTERANCE SPEAKER"),
        (read_utt2spk, "s a b c\n", "expected UTTERANCE SPEAKER"),
        (read_utt2spk, b"a s\0\0\0\0\0\0\0\0", "binary"),
        (read_lexicon, "A AH\nB\n", "line 2: 'B' has no phones"),
        (read_lexicon, "\n", "empty"),
    ],
    ids=lambda value: value[:16] if isinstance(value, str) else "",
)
def test_faults_are_named(read, reader, data, message):
    with pytest.raises(InputError, match=message):
        read(reader, data)


def test_an_utterance_with_no_speaker_gets_the_nearest_name(read):
    with pytest.raises(InputError, match=r"no speaker for 'anna-02'.*did you mean 'Anna_02'"):
        read(lambda path: find_speakers(["anna-01", "anna-02"], None, path), "anna-01 s\nAnna_02 s")


def test_a_message_shortens_a_huge_word(tmp_path):
    (path := tmp_path / "lexicon.txt").write_text("A" + "9" * 5000 + "\n")
    with pytest.raises(InputError, match=r"line 1: 'A9+\.\.\.9+'") as caught:
        read_lexicon(path)
    assert len(str(caught.value)) < 400
