import pytest

from jaxnorm.corpus.utterances import Utterance
from jaxnorm.errors import DataWarning
from jaxnorm.recognizer.recognition.known_words import alignable


def test_an_unknown_word_is_aligned_as_unk_under_its_own_name():
    utterance = Utterance("a", "s", ("YES", "ZEBRA"), None)
    with pytest.warns(DataWarning, match=r"'ZEBRA' \(in a\), which are aligned as <UNK>"):
        (kept,), labels = alignable([utterance], {"YES", "<UNK>"})
    assert (kept.words, labels) == (("YES", "<UNK>"), {"a": ("YES", "ZEBRA")})
