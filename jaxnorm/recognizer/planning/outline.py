"""What is known of a system before it is trained, so that a recipe is checked before any work."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from jaxnorm.errors import InputError


class Fact(NamedTuple):
    """Something that may be true of a system, and what to do when it is needed but is not.

    A fact `of_model` ends when the features change or a new model is trained.
    """

    name: str
    remedy: str
    of_model: bool = True


ALIGNED = Fact("aligned", 'put a "monophones" stage before it', of_model=False)
TRAINED = Fact("trained", 'put a "train" stage after the last change of features')
MIXTURES = Fact("diagonal mixtures", 'it cannot follow "full-covariance"')
UNTRANSFORMED = Fact("no transforms by class", 'it cannot follow "class-mllt" or "dllt"')
PLAIN = Fact("a Gmm", 'it cannot follow "class-mllt", "dllt" or "full-covariance"')
SHARED = Fact("one model for all", 'it cannot follow "mean-sat", "mllr" or "gsa"', of_model=False)
LEARNED = Fact("learned priors", "", of_model=False)
FINISHED = Fact("a network", "", of_model=False)

# What a `Fit[Gmm]` with no speaker's own means has.
SHARED_GMM = (ALIGNED, TRAINED, PLAIN, SHARED)


@dataclass(frozen=True)
class Outline:
    """What `plan` knows: the facts that hold, and the names of the front end's steps."""

    facts: frozenset[Fact] = frozenset({SHARED})
    steps: tuple[str, ...] = ()

    def needs(self, *facts: Fact) -> "Outline":
        for fact in facts:
            if fact not in self.facts:
                raise InputError(fact.remedy)
        return self

    def needs_alignment(self) -> "Outline":
        return self.needs(ALIGNED)

    def needs_model(self) -> "Outline":
        """A `Gmm` of the present features, which all speakers share."""
        return self.needs(*SHARED_GMM)

    def gives(self, *facts: Fact) -> "Outline":
        return replace(self, facts=self.facts.union(facts))

    def ends(self, *facts: Fact) -> "Outline":
        return replace(self, facts=self.facts.difference(facts))

    def without_model(self) -> "Outline":
        """After a change of features, which a model has yet to be trained on."""
        return self.ends(*(fact for fact in self.facts if fact.of_model))

    def with_new_model(self) -> "Outline":
        return self.without_model().gives(*SHARED_GMM, MIXTURES, UNTRANSFORMED)

    def with_step(self, name: str, *, merges: bool = False) -> "Outline":
        """One more step, unless it `merges` with its like at the end of the chain."""
        if merges and self.steps[-1:] == (name,):
            return self
        return replace(self, steps=(*self.steps, name))
