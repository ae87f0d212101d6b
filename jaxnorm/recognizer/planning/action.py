"""What stages and passes have in common: each is a table of a recipe, named by its key `do`."""

from typing import ClassVar

from jaxnorm.recognizer.planning.outline import Outline
from jaxnorm.recognizer.planning.settings import Settings


class Action(Settings, frozen=True, tag_field="do"):
    """`overridable` names the settings that a sweep may give each test speaker, for this action."""

    overridable: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def tag(cls) -> str:
        return str(cls.__struct_config__.tag)

    @property
    def name(self) -> str:
        return self.tag()

    @property
    def needs_audio(self) -> bool:
        """Whether a corpus that is read as features is refused."""
        return False

    def plan(self, outline: Outline) -> Outline:
        """The outline after this action. Raises `InputError` if it cannot come here.

        By default it needs, and leaves, a trained `Gmm` that all speakers share.
        """
        return outline.needs_model()
