"""Lexicons as other tools write them."""

import pytest

from jaxnorm.errors import DataWarning, InputError
from jaxnorm.io.language.lexicon import read_lexicon

PLAIN = {"GO": (("G", "OW"),), "NO": (("N", "OW"),)}


@pytest.fixture
def read(tmp_path):
    def through_file(text):
        (tmp_path / "lexicon.txt").write_text(text, "utf-8")
        return read_lexicon(tmp_path / "lexicon.txt")

    return through_file


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("GO\t0.99\t0.21\t1.04\t0.97\tG OW\nNO\t1\t0.08\t1\t1\tN OW", "probabilities"),
        ("GO\t0.99\t0.21\t1.04\t0.97\tG OW\nNO\tN OW", "probabilities"),
        ("GO 0.5 G OW\nNO 1 N OW", "probabilities"),
        ("GO 0,5 G OW\nNO 1e-05 N OW", "probabilities"),
        ("GO -0.69 G OW\nNO 0 N OW", "probabilities"),
        ("GO\tG OW\t0.5\nNO\tN OW\t0.25", "probabilities"),
        ("GO [go] G OW\nNO [] 1.0 N OW", "output symbols"),
        ("GO\tG OW\nNO\tN OW\nNO GO\tN OW G OW", "several words.*'NO GO'"),
        ("Word\tPronunciation\nGO\tG OW\nNO\tN OW", "line 1: taken as a header"),
    ],
)
def test_what_is_passed_over_is_named(read, text, message):
    with pytest.warns(DataWarning, match=message):
        assert read(text) == PLAIN


@pytest.mark.parametrize(
    "text",
    [
        "GO 1 G OW\nNO 1 N OW",
        "GO 1.0 G OW\nNO N OW",
        "GO G OW #1\nNO [NO] N OW",
        "GO\xa0G OW\nNO N\xa0OW\nGO G OW",
    ],
)
@pytest.mark.filterwarnings("error")
def test_what_changes_nothing_is_not(read, text):
    assert read(text) == PLAIN


@pytest.mark.filterwarnings("ignore:.*probabilities")
@pytest.mark.parametrize("columns", ["", "1 ", "0.5 ", "1 0.2 1 1 "])
@pytest.mark.parametrize(
    "spellings",
    [
        {"eux": "2", "un": "9 n", "il": "1 l", "deux": "d 2"},
        {"ma": "m a1", "ni": "n i 3", "ba": "b a\u02e5\u02e9"},
        {"yes": "1 2 3", "no": "4 5"},
    ],
)
def test_phones_may_be_digits_or_have_tones(read, columns, spellings):
    found = read("".join(f"{word} {columns}{phones}\n" for word, phones in spellings.items()))
    assert found == {word: (tuple(phones.split()),) for word, phones in spellings.items()}


def test_a_word_may_hold_a_no_break_space(read):
    assert read("10\xa0000 T EH N\nNO N OW")["10\xa0000"] == (("T", "EH", "N"),)


def test_htks_guarded_quote(read):
    assert list(read("\\'EM AH M")) == ["'EM"]


def test_kaldis_lexicon_for_aligning(read):
    assert read("YES YES Y EH S\nA A AH") == {"A": (("AH",),), "YES": (("Y", "EH", "S"),)}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("GO,G OW\nNO,N OW", "as in CSV"),
        ("go\t/go/\nno\t/no/", "between slashes"),
        ("GO G 0.5 OW\nNO N OW", "line 1: the number '0.5'"),
        ("\\data\\\nngram 1=1\n", "ARPA"),
    ],
)
def test_other_layouts_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
