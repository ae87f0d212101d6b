"""Fitted objects on disk. The stored names of these classes, and their fields, are the format."""

from typing import Any, get_args

from jaxnorm.errors import InputError
from jaxnorm.features.config import FeatureConfig
from jaxnorm.io.arpa import NgramModel, Ngrams, from_bigrams
from jaxnorm.io.store import load_tree, record_types, save_tree
from jaxnorm.io.streams import PathLike
from jaxnorm.normalize import methods
from jaxnorm.recognizer.actions import PASSES
from jaxnorm.recognizer.front_end import STEPS, FrontEnd, Warping
from jaxnorm.recognizer.model import Density, Model
from jaxnorm.recognizer.system import System
from jaxnorm.search.beam import Beams
from jaxnorm.search.decoder import SearchSettings
from jaxnorm.search.lexical import LexicalWeights
from jaxnorm.search.vocabulary import Vocabulary
from jaxnorm.transforms.affine import Affine, Estimate
from jaxnorm.transforms.gsa import GsaTree
from jaxnorm.transforms.lda import Lda
from jaxnorm.transforms.tree import RegressionTree

# The records of earlier formats, and what makes the present ones from their fields.
MIGRATIONS = {"LanguageModel": from_bigrams}


def stored_types() -> tuple[type, ...]:
    return (
        *(System, Vocabulary, NgramModel, Ngrams, FrontEnd, FeatureConfig, Warping, Model),
        *(LexicalWeights, SearchSettings, Beams),
        *(Affine, Estimate, Lda, RegressionTree, GsaTree),
        *get_args(Density),
        *STEPS.values(),
        *PASSES.values(),
        *methods.STORED_TYPES,
    )


def save(path: PathLike, fitted: Any) -> None:
    """Save a normalizer, reference, transform, model or system, or a dict or list of them."""
    if foreign := record_types(fitted) - set(stored_types()):
        name = min(kind.__name__ for kind in foreign)
        raise InputError(f"{path}: a {name} could not be loaded again; save its fields in a dict")
    save_tree(path, fitted, kind=type(fitted).__name__.lower())


def load(path: PathLike) -> Any:
    """What `save` or a command has saved, with NumPy arrays."""
    return load_tree(path, types=stored_types(), migrations=MIGRATIONS)


def load_system(path: PathLike) -> System:
    return load_tree(path, types=stored_types(), migrations=MIGRATIONS, kind="system")
