"""A trained recognizer, as it is saved."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from jaxnorm.recognizer.front_end import FrontEnd
from jaxnorm.recognizer.model import Density, Model
from jaxnorm.search.vocabulary import Vocabulary

if TYPE_CHECKING:
    from jaxnorm.recognizer.actions import Pass

# A language-model weight and a word penalty.
Weights = tuple[float, float]

# Those of every decoding but a system's last.
PASS_WEIGHTS = (16.0, 0.0)


@dataclass(frozen=True, eq=False)
class System:
    """`passes` adapt it to new speakers, from the hypotheses of `first_pass` or its own."""

    vocabulary: Vocabulary
    front: FrontEnd
    model: Model[Density]
    first_pass: "System | None" = None
    passes: "tuple[Pass, ...]" = ()
    weights: Weights = PASS_WEIGHTS
