"""What every line of stages starts from."""

from collections import Counter
from dataclasses import replace

from jaxnorm.corpus.loading import Corpus
from jaxnorm.errors import InputError
from jaxnorm.features.config import FeatureConfig
from jaxnorm.parallel.processes import total
from jaxnorm.recognizer.fit import Draft
from jaxnorm.recognizer.front.chain import FrontEnd
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.search.decoder import is_small
from jaxnorm.search.layout import check_limits
from jaxnorm.search.vocabulary import PHONE_STATES, build_vocabulary

# A word that is spoken less often could hardly have states of its own, and shares its units.
_FREQUENT = 10
# Hundreds of phones would give more units than this, if whole phones saw across words.
_MOST_UNITS = 2**23


def first_draft(
    corpus: Corpus,
    config: FeatureConfig,
    work: Workspace,
    *,
    whole_words: bool,
    cross_word: bool | None,
) -> Draft:
    """The vocabulary and the bare cepstra, from which every line of stages starts.

    By default, words have context across them unless their graph is small enough to be exact.
    """
    front = FrontEnd(corpus.given or config, corpus.sample_rate)
    frames = float(total(sum(work.lengths(front))))
    words = float(total(sum(len(one.words or ()) for one in work.speech.utterances)))
    if not frames or not words:
        raise InputError(f"the training set has {frames:.0f} frames and {words:.0f} words")
    spoken = [word for one in corpus.train for word in one.words or ()]
    lexicon = None if whole_words else corpus.lexicon
    vocabulary = build_vocabulary(spoken, lexicon, corpus.language_model, frames / words)
    if cross_word and lexicon is None:
        raise InputError("cross_word = true needs phones; give a lexicon, and no whole_words")
    if cross_word is None:
        check_limits(vocabulary)  # before a grammar is built to measure it
        cross_word = lexicon is not None and not is_small(vocabulary)
    if cross_word:
        frequent = sorted(word for word, count in Counter(spoken).items() if count >= _FREQUENT)
        vocabulary = replace(
            vocabulary, cross_word=True, reach=PHONE_STATES, told_apart=tuple(frequent)
        )
    check_limits(vocabulary)
    if vocabulary.reach > 1 and vocabulary.unit_count > _MOST_UNITS:
        vocabulary = replace(vocabulary, reach=1)
    return Draft(vocabulary=vocabulary, front=front)
