"""What a run's steps cost for each word of their speech, in alignments with their EM steps.

These rough figures come from the logs of runs on a CPU. Only the display of progress uses them.
"""

from jaxnorm.corpus.loading import Corpus
from jaxnorm.experiments.recipe import Neural
from jaxnorm.experiments.sweep import Variant
from jaxnorm.recognizer.actions import Stage

EXTRACTING, ABSORBING = 1.0, 1.0

# A stage's own cost, and that of each of its alignments or iterations.
_STAGES = {
    **dict.fromkeys(("normalize", "deltas", "splice", "drop", "drop-pauses"), (0.1, 0.0)),
    **dict.fromkeys(("lda", "em", "fmllr-prior"), (1.0, 0.0)),
    **dict.fromkeys(("triphones", "train"), (1.5, 1.5)),
    "monophones": (1.0, 0.7),
    "mllt": (0.0, 0.7),
    "network": (25.0, 0.0),
    "sat": (1.0, 1.0),
}
_OTHER_STAGE = (4.0, 2.0)
# The last search and each pass before it, with a small vocabulary and with a large one.
_DECODING, _LARGE_DECODING = (6.0, 4.0), (55.0, 20.0)
# A neural model's forward pass, and each epoch of gradient steps.
_FORWARD, _EPOCH = 100.0, 150.0


def stage_cost(stage: Stage) -> float:
    once, each = _STAGES.get(stage.name, _OTHER_STAGE)
    repeats = getattr(stage, "alignments", getattr(stage, "iterations", 0))
    countable = isinstance(repeats, int) and repeats > 0  # a user's field may hold anything
    return once + each * repeats if countable else once


def neural_cost(variant: Variant, settings: Neural) -> float:
    return _FORWARD + _EPOCH * settings.epochs * (variant.system.adapt_to != "none")


def decoding_cost(variant: Variant, corpus: Corpus) -> float:
    search, each_pass = _LARGE_DECODING if corpus.has_many_words else _DECODING
    if variant.adapt is not None:
        passes = len(variant.adapt)
    else:  # the default passes are known only after training
        passes = 2 * any(stage.name.endswith("sat") for stage in variant.line(1).stages)
    return search + each_pass * passes * max(variant.system.supervised, 1)
