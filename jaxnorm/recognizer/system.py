"""A trained recognizer, as it is saved."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from jaxnorm.recognizer.front_end import FrontEnd
from jaxnorm.recognizer.model import Density, Model
from jaxnorm.search.decoder import PASS_WEIGHTS, SearchSettings, Weights
from jaxnorm.search.lexical import LexicalWeights
from jaxnorm.search.vocabulary import Vocabulary

if TYPE_CHECKING:
    from jaxnorm.recognizer.actions import Pass


@dataclass(frozen=True, eq=False)
class System:
    """`passes` adapt it to new speakers, from the hypotheses of `first_pass` or its own."""

    vocabulary: Vocabulary
    front: FrontEnd
    model: Model[Density]
    first_pass: "System | None" = None
    passes: "tuple[Pass, ...]" = ()
    weights: Weights = PASS_WEIGHTS
    lexical: LexicalWeights | None = None
    search: SearchSettings = field(default_factory=SearchSettings)
