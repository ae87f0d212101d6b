"""Fitted objects on disk. The stored names of these classes, and their fields, are the format."""

from typing import Any, get_args

from jaxnorm.errors import InputError
from jaxnorm.features.config import FeatureConfig
from jaxnorm.gmm.unconstrained import UnconstrainedGmm
from jaxnorm.io.files.streams import PathLike
from jaxnorm.io.language.arpa import NgramModel, Ngrams, from_bigrams
from jaxnorm.io.stored.store import code_in, load_tree, save_tree
from jaxnorm.io.stored.user_code import code_name, is_importable, is_ours
from jaxnorm.io.tables.given_features import GivenFeatures
from jaxnorm.neural.system import NeuralSystem
from jaxnorm.normalize import methods
from jaxnorm.normalize.online import NormalizerState, RunningMoments
from jaxnorm.normalize.prior import NormalizerPrior
from jaxnorm.recognizer.acoustics.model import Density, MeanPrior, Model
from jaxnorm.recognizer.acoustics.network import StateNetwork
from jaxnorm.recognizer.actions import PASSES
from jaxnorm.recognizer.front.chain import STEPS, FrontEnd, Warping
from jaxnorm.recognizer.system import System
from jaxnorm.search.beam import Beams
from jaxnorm.search.decoder import SearchSettings
from jaxnorm.search.lexical import LexicalWeights
from jaxnorm.search.vocabulary import Vocabulary
from jaxnorm.transforms.affine import Affine, Estimate
from jaxnorm.transforms.basis import FmllrBasis
from jaxnorm.transforms.gsa import GsaTree
from jaxnorm.transforms.lda import Lda
from jaxnorm.transforms.online import FmllrState
from jaxnorm.transforms.prior import TransformPrior
from jaxnorm.transforms.rows import RowStatistics
from jaxnorm.transforms.tree import RegressionTree

# The records of earlier formats, and what makes the present ones from their fields.
MIGRATIONS = {"LanguageModel": from_bigrams}


def stored_types() -> tuple[type, ...]:
    return (
        *(System, Vocabulary, NgramModel, Ngrams, FrontEnd, FeatureConfig, Warping, Model),
        *(LexicalWeights, SearchSettings, Beams, GivenFeatures),
        *(Affine, Estimate, Lda, UnconstrainedGmm, RegressionTree, GsaTree),
        *(NormalizerPrior, TransformPrior, FmllrBasis, RowStatistics, MeanPrior, StateNetwork),
        *(NormalizerState, RunningMoments, FmllrState, NeuralSystem),
        *get_args(Density),
        *STEPS.values(),
        *PASSES.values(),
        *methods.STORED_TYPES,
    )


def why_unloadable(fitted: object) -> str | None:
    """What would keep `fitted` from being loaded again, if anything would."""
    known = stored_types()
    for code in code_in(fitted):
        if isinstance(code, type) and is_ours(code):
            if code not in known:
                return f"a {code.__name__} could not be loaded again; save its fields in a dict"
        elif not is_importable(code):
            return (
                f"{code_name(code)} could not be loaded again; define it by name at the top "
                "level of a module"
            )
    return None


def save(path: PathLike, fitted: object) -> None:
    """Save something that was fitted, as one safetensors file.

    Args:
        path: the file to write. It is replaced whole or not at all.
        fitted: a normalizer, reference, prior, transform, online state, model or system, or a dict,
            list or tuple of them. A class or function of your own is saved as `module:name`.

    Examples:
        >>> import jaxnorm
        >>> jaxnorm.save("speakers.safetensors", {"ann": jaxnorm.Affine.identity(3)})
        >>> jaxnorm.load("speakers.safetensors")["ann"].matrix.shape
        (3, 3)
    """
    if reason := why_unloadable(fitted):
        raise InputError(f"{path}: {reason}")
    kind = "system" if isinstance(fitted, NeuralSystem) else type(fitted).__name__.lower()
    save_tree(path, fitted, kind=kind)


def load(path: PathLike, *, allow_imports: bool = False) -> Any:
    """Load what `save` or a command has saved.

    Args:
        path: the file.
        allow_imports: import the modules of any classes and functions of a user's that it names.

    Returns:
        What was saved, with NumPy arrays.

    Examples:
        >>> import jaxnorm
        >>> system = jaxnorm.load("system.safetensors")
        >>> isinstance(system, jaxnorm.System)
        True
    """
    return _load(path, None, allow_imports)


def load_any_system(
    system: System | NeuralSystem | PathLike, *, allow_imports: bool = False
) -> System | NeuralSystem:
    """The system in a file, or the one that is given."""
    if isinstance(system, System | NeuralSystem):
        return system
    return _load(system, "system", allow_imports)


def load_system(system: System | PathLike, *, allow_imports: bool = False) -> System:
    """The same, for work that needs a system's HMMs."""
    if isinstance(found := load_any_system(system, allow_imports=allow_imports), NeuralSystem):
        name = "this" if found is system else system
        raise InputError(
            f"{name} is a neural system, which can only transcribe; give one from a run"
        )
    return found


def _load(path: PathLike, kind: str | None, allow_imports: bool) -> Any:
    return load_tree(
        path, types=stored_types(), migrations=MIGRATIONS, kind=kind, allow_imports=allow_imports
    )
