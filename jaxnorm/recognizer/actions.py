"""Stages, which train a system, and passes, which adapt it to new speakers.

Each is a table of a recipe: its fields are its settings, and its tag is the value of the key `do`.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, ClassVar

from jaxnorm.errors import InputError
from jaxnorm.recognizer.fit import AnyFit, Draft, Fit
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.planning.action import Action
from jaxnorm.recognizer.planning.outline import ALIGNED, FINISHED, LEARNED, SHARED, TRAINED, Outline
from jaxnorm.recognizer.planning.registry import Registry
from jaxnorm.search.posteriors import Criterion


class Stage(Action, frozen=True):
    """A part of training. Subclass it with `frozen=True` and a `tag`, and define `run`.

    Its fields are its settings. Define `plan` too, unless it takes a `Fit` and returns one.
    """

    # Whether more maximum-likelihood EM steps would undo its work.
    undone_by_em: ClassVar[bool] = False
    # Whether the priors of earlier stages still describe the model and features after it.
    keeps_priors: ClassVar[bool] = False

    def run(self, fit: Any, work: Workspace) -> Draft:
        """`fit` is the kind of draft that `plan` has made sure of, which each stage names."""
        raise NotImplementedError

    def run_beside(
        self, others: Sequence["Stage"], fit: Any, work: Workspace
    ) -> dict["Stage", Draft]:
        """This stage's result, and that of any of the `others` that shares its costly work."""
        return {self: self.run(fit, work)}

    @property
    def criterion(self) -> Criterion:
        """What the results report when the stage is iterated."""
        return Criterion()


class Pass(Action, frozen=True):
    """An adaptation to new speakers. Subclass it with `frozen=True` and a `tag`, and define `run`.

    Its fields are its settings, and are saved with a system.
    """

    # Default passes run from the audio toward the model: the lowest first.
    depth: ClassVar[int] = 0

    def run(self, fit: Any, work: Workspace) -> AnyFit:
        """A better fit from one that is aligned, rightly or not."""
        raise NotImplementedError

    @classmethod
    def matching(cls, trained: AnyFit) -> tuple["Pass", ...]:
        """The passes of this kind that do for new speakers what training did for its own."""
        return ()

    @property
    def decodes_again(self) -> bool:
        """Whether it learns from new hypotheses, or from those that the pass before it had."""
        return True

    def is_awaited(self, fit: AnyFit) -> bool:
        """Whether `fit` recognizes worse than the first pass did, until this pass has run."""
        return False


STAGES: Registry[Stage] = Registry(lambda kind: kind.tag())
PASSES: Registry[Pass] = Registry(lambda kind: kind.tag())


def run_checked(stage: Stage, earlier: Sequence[Stage], draft: Draft, work: Workspace) -> Draft:
    """Run a user's stage, and hold it to what its `plan` promised the later ones."""
    promised = reduce(lambda outline, action: action.plan(outline), (*earlier, stage), Outline())
    found = stage.run(draft, work)
    wanted = Fit if TRAINED in promised.facts else Draft
    if not isinstance(found, wanted):
        hint = "; if it changes the features, its plan must end in without_model()"
        raise InputError(
            f"it returned {type(found).__name__}, not a {wanted.__name__}"
            f"{hint if isinstance(found, Draft) else ''}"
        )
    return found


def check_order(stages: Sequence[Stage], passes: Sequence[Pass]) -> None:
    """Refuse the first stage or pass that cannot come where it does."""
    outline, place = Outline(), ""
    try:
        for number, stage in enumerate(stages, 1):
            place = f"stage {number} ({stage.name})"
            if FINISHED in outline.facts:
                raise InputError('no stage can follow "network"; put it before that one')
            if LEARNED in outline.facts and not stage.keeps_priors:
                raise InputError(
                    "it changes the model that the prior describes; put it before the prior"
                )
            outline = stage.plan(outline)
        place = "testing"
        outline = outline.needs(ALIGNED, TRAINED).gives(SHARED)
        for number, adaptation in enumerate(passes, 1):
            place = f"pass {number} ({adaptation.name})"
            outline = adaptation.plan(outline)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
