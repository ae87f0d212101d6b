"""Find from the corpus alone the problems that a run would meet when it builds its models."""

from contextlib import suppress

from jaxnorm.corpus.loading import SETS, Corpus
from jaxnorm.corpus.screening import seconds_of
from jaxnorm.corpus.utterances import Utterance
from jaxnorm.errors import InputError, some, warn
from jaxnorm.experiments.splits import warn_of_overlap
from jaxnorm.features.config import FeatureConfig
from jaxnorm.io.files.problems import problem, survivable
from jaxnorm.search.layout import check_limits
from jaxnorm.search.vocabulary import build_vocabulary


def rehearse(corpus: Corpus) -> None:
    """Report as a run with the default front end would. Faults of the audio are passed over."""
    warn_of_overlap(corpus)
    frames = {name: [_frames(corpus, one) for one in corpus.sets[name]] for name in SETS}
    spoken = [word for one in corpus.train for word in one.words or ()]
    heard = sum(filter(None, frames["train"]))
    if not heard or not spoken:
        problem(f"the training set has {heard} frames and {len(spoken)} words")
        return
    with survivable():
        model = corpus.language_model
        vocabulary = build_vocabulary(spoken, corpus.lexicon, model, heard / len(spoken))
        check_limits(vocabulary)
        each = vocabulary.states_per_phone
        least = {word: each * min(map(len, prons)) for word, prons in vocabulary.lexicon.items()}
        for name in SETS:
            short = []
            for one, length in zip(corpus.sets[name], frames[name], strict=True):
                needed = sum(least.get(word, 0) for word in one.words or ())
                if length is not None and length < needed:
                    short.append(one.key)
            if short:
                warn(f"too short for their transcripts, in {name}: {some(short)}")


def _frames(corpus: Corpus, utterance: Utterance) -> int | None:
    with suppress(InputError):
        if corpus.given:
            return len(utterance.features.read()) * corpus.given.repeats
        samples = round((seconds_of(utterance) or 0) * corpus.sample_rate)
        return FeatureConfig().frames(samples, corpus.sample_rate)
    return None
