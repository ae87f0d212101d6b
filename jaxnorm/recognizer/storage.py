"""Fitted objects on disk. The names of these classes and of their fields are the format."""

from typing import Any, get_args

from jaxnorm.errors import InputError
from jaxnorm.features.config import FeatureConfig
from jaxnorm.io.arpa import LanguageModel
from jaxnorm.io.store import load_tree, record_types, save_tree
from jaxnorm.io.streams import PathLike
from jaxnorm.normalize import methods
from jaxnorm.recognizer.front_end import FrontEnd, Step, Warping
from jaxnorm.recognizer.model import Density, Model
from jaxnorm.recognizer.passes import Pass
from jaxnorm.recognizer.system import System
from jaxnorm.recognizer.vocabulary import Vocabulary
from jaxnorm.transforms.affine import Affine, Estimate
from jaxnorm.transforms.gsa import GsaTree
from jaxnorm.transforms.lda import Lda
from jaxnorm.transforms.tree import RegressionTree

STORED_TYPES = (
    *(System, Vocabulary, LanguageModel, FrontEnd, FeatureConfig, Warping, Model),
    *(Affine, Estimate, Lda, RegressionTree, GsaTree),
    *get_args(Step),
    *get_args(Density),
    *get_args(Pass),
    *methods.STORED_TYPES,
)


def save(path: PathLike, fitted: Any) -> None:
    """Save a normalizer, reference, transform, model or system, or a dict or list of them."""
    if foreign := record_types(fitted) - set(STORED_TYPES):
        name = min(kind.__name__ for kind in foreign)
        raise InputError(f"{path}: a {name} could not be loaded again; save its fields in a dict")
    save_tree(path, fitted, kind=type(fitted).__name__.lower())


def load(path: PathLike) -> Any:
    """What `save` or a command has saved, with NumPy arrays."""
    return load_tree(path, types=STORED_TYPES)


def load_system(path: PathLike) -> System:
    return load_tree(path, types=STORED_TYPES, kind="system")
