"""A trained recognizer, as it is saved."""

from dataclasses import dataclass

from jaxnorm.io.tables.given_features import GivenFeatures
from jaxnorm.recognizer.acoustics.model import Density, Model
from jaxnorm.recognizer.front.chain import FrontEnd
from jaxnorm.recognizer.planning.action import Action
from jaxnorm.search.beam import Beams
from jaxnorm.search.decoder import PASS_WEIGHTS, SearchSettings, Weights
from jaxnorm.search.lexical import LexicalWeights
from jaxnorm.search.vocabulary import Vocabulary

# Systems saved with no settings were searched exactly, so they get the nearest that is practical.
_FORMAT_1_SEARCH = SearchSettings(Beams(128, 20.0, 12.0, 1), 2_000_000, reuse_lattices=False)


@dataclass(frozen=True, eq=False)
class System:
    """`passes` adapt it to new speakers, from the hypotheses of `first_pass` or its own."""

    vocabulary: Vocabulary
    front: FrontEnd
    model: Model[Density]
    first_pass: "System | None" = None
    passes: tuple[Action, ...] = ()
    weights: Weights = PASS_WEIGHTS
    lexical: LexicalWeights | None = None
    search: SearchSettings = _FORMAT_1_SEARCH

    @property
    def given(self) -> GivenFeatures | None:
        """The features that it takes in place of audio, if it does."""
        return self.front.config if isinstance(self.front.config, GivenFeatures) else None
