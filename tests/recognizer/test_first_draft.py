from dataclasses import replace

import pytest

from jaxnorm.features.config import FeatureConfig
from jaxnorm.recognizer.front.speech import Speech
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.training.first_draft import first_draft
from tests.recognizer.test_few_speakers import corpus_of, word


@pytest.mark.parametrize(("phones", "reach"), [(40, 3), (300, 1)])
def test_context_across_words_reaches_whole_phones_unless_there_are_hundreds(phones, reach):
    lexicon = {f"w{number}": ((f"p{number}",),) for number in range(phones)}
    spoken = replace(word("all"), words=(*lexicon, *["w7"] * 9))
    corpus = replace(corpus_of([spoken]), lexicon=lexicon)
    work = Workspace(Speech(corpus.train))
    draft = first_draft(corpus, FeatureConfig(), work, whole_words=False, cross_word=True)
    assert (draft.vocabulary.reach, draft.vocabulary.told_apart) == (reach, ("w7",))
    assert len(draft.vocabulary.units.phone) < 300_000
