"""Trained systems on disk. The names of these classes and of their fields are the format."""

from typing import get_args

from jaxnorm.features.config import FeatureConfig
from jaxnorm.io.arpa import LanguageModel
from jaxnorm.io.store import load_tree, save_tree
from jaxnorm.io.streams import PathLike
from jaxnorm.normalize import methods
from jaxnorm.recognizer.front_end import FrontEnd, Step, Warping
from jaxnorm.recognizer.model import Density, Model
from jaxnorm.recognizer.passes import Pass
from jaxnorm.recognizer.system import System
from jaxnorm.recognizer.vocabulary import Vocabulary
from jaxnorm.transforms.affine import Affine
from jaxnorm.transforms.gsa import GsaTree
from jaxnorm.transforms.tree import RegressionTree

SYSTEM_TYPES = (
    *(System, Vocabulary, LanguageModel, FrontEnd, FeatureConfig, Warping, Model),
    *(Affine, RegressionTree, GsaTree),
    *get_args(Step),
    *get_args(Density),
    *get_args(Pass),
    *methods.STORED_TYPES,
)


def save_system(path: PathLike, system: System) -> None:
    save_tree(path, system, kind="system")


def load_system(path: PathLike) -> System:
    return load_tree(path, types=SYSTEM_TYPES, kind="system")
