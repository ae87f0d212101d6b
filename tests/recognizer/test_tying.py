from dataclasses import replace

import numpy as np

from jaxnorm.recognizer.training.tying import grow_trees
from jaxnorm.search.vocabulary import build_vocabulary


def test_the_tree_finds_a_planted_context():
    lexicon = {left + "a": ((left, "a"),) for left in "ptmn"}
    vocabulary = build_vocabulary(list(lexicon), lexicon, None, 40)
    phone, state, left, *_ = vocabulary.units
    seen = np.arange(len(phone))
    nasal = np.isin(vocabulary.phones, ["m", "n"])
    affected = (phone == vocabulary.phones.index("a")) & (state == 0)
    mean = 2.0 * nasal[phone] + 3.0 * (affected & nasal[left]) + 0.01 * left
    sums = 200 * np.stack([np.ones_like(mean), mean, 1 + mean**2], axis=1)
    tying = grow_trees(
        vocabulary,
        vocabulary.monophones,
        seen,
        sums,
        states=vocabulary.monophones.max() + 2,
        min_count=100,
    )
    assert len(set(tying[affected & nasal[left]])) == len(set(tying[affected & ~nasal[left]])) == 1
    assert len(set(tying[affected])) == 2
    starved = grow_trees(vocabulary, vocabulary.monophones, seen, sums, states=100, min_count=500)
    np.testing.assert_array_equal(starved, vocabulary.monophones)


def test_the_tree_finds_a_context_across_words_and_places_unseen_units():
    lexicon = {"a" + last: (("a", last),) for last in "ptmn"}
    vocabulary = replace(build_vocabulary(list(lexicon), lexicon, None, 40), cross_word=True)
    phone, state, left, _, word, _ = vocabulary.units
    nasal = np.isin(vocabulary.phones, ["m", "n"])
    affected = (phone == vocabulary.phones.index("a")) & (state == 0)
    mean = 2.0 * nasal[phone] + 3.0 * (affected & nasal[left])
    seen = np.flatnonzero(~(affected & (word == 0)))
    sums = 200 * np.stack([np.ones_like(mean), mean, 1 + mean**2], axis=1)[seen]
    tying = grow_trees(
        vocabulary,
        vocabulary.monophones,
        seen,
        sums,
        states=vocabulary.monophones.max() + 2,
        min_count=9,
    )
    assert len(set(tying[affected & nasal[left]])) == len(set(tying[affected & ~nasal[left]])) == 1
    assert len(set(tying[affected])) == 2
