"""Which stages and passes may follow which. Checked before any work, so stages need not."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxnorm.errors import InputError

# What may be true of a system, and what to do when an action needs it.
_REMEDIES = {
    "aligned": 'put a "monophones" stage before it',
    "trained": 'put a "train" stage after the last change of features',
    "mixtures": 'it cannot follow "full-covariance"',
    "plain": 'it cannot follow "class-mllt", "dllt" or "full-covariance"',
    "linear means": 'it cannot follow "class-mllt" or "dllt"',
    "full": 'it needs a system that ends in a "full-covariance" stage',
    "warps": 'it needs a "vtln" stage',
    "fmllr": 'it needs a "sat" stage; without one, use a "fmllr" pass',
    "no fmllr": 'it must come before "sat"',
    "speaker means": 'put a "mean-sat" stage before it',
    "shared means": 'it cannot follow "mean-sat", "mllr" or "gsa"',
}
_MODEL = {"trained", "mixtures", "plain", "linear means", "full", "speaker means"}
_PLAIN = ("aligned", "trained", "plain")
_FRESH = {"aligned", "trained", "mixtures", "plain", "linear means", "shared means"}


class _Rule(NamedTuple):
    needs: Sequence[str] = ()
    ends: set[str] = set()
    gives: set[str] = set()
    step: str | None = None


_NEW_MODEL = _Rule(("aligned",), _MODEL, _FRESH)
_CLASSES = _Rule(("aligned", "trained", "mixtures", "shared means"), {"plain", "linear means"})
_EBW = _Rule(_CLASSES.needs)
_SHARED = (*_PLAIN, "shared means")
_STAGES = {
    "normalize": _Rule(ends=_MODEL, step="normalize"),
    "deltas": _Rule(ends=_MODEL, step="deltas"),
    "splice": _Rule(ends=_MODEL, step="splice"),
    "drop": _Rule(ends=_MODEL),
    "lda": _Rule(("aligned",), _MODEL, step="linear"),
    "monophones": _NEW_MODEL._replace(needs=()),
    "triphones": _NEW_MODEL,
    "train": _NEW_MODEL,
    "em": _Rule(_SHARED),
    "mllt": _Rule(_SHARED, step="linear"),
    "vtln": _Rule((*_SHARED, "no fmllr"), gives={"warps"}),
    "sat": _Rule(_SHARED, step="fmllr"),
    "mean-sat": _Rule(_PLAIN, {"shared means"}, {"speaker means"}),
    "dsat": _Rule((*_PLAIN, "speaker means")),
    "full-covariance": _Rule(_SHARED, {"plain", "mixtures"}, {"full"}),
    "class-mllt": _CLASSES,
    "dllt": _CLASSES,
    "mmi": _EBW,
    "mpe": _EBW,
}
_PASSES = {
    "vtln": _Rule(("warps", "shared means")),
    "sat": _Rule(("fmllr", "shared means")),
    "fmllr": _Rule(_SHARED),
    "mllr": _Rule(("linear means",), {"shared means"}),
    "gsa": _Rule(("full",), {"shared means"}),
}


def check_order(stages: Sequence[Any], passes: Sequence[Any]) -> None:
    facts = {"shared means"}
    steps: list[str] = []

    def follow(what: str, rule: _Rule) -> None:
        true = facts | {"fmllr" if "fmllr" in steps else "no fmllr"}
        if missing := [need for need in rule.needs if need not in true]:
            raise InputError(f"{what}: {_REMEDIES[missing[0]]}")
        facts.difference_update(rule.ends)
        facts.update(rule.gives)
        merged = rule.step in ("linear", "fmllr") and steps[-1:] == [rule.step]
        steps.extend([rule.step] if rule.step and not merged else [])

    for number, stage in enumerate(stages, 1):
        follow(f"stage {number} ({stage.name})", _STAGES[stage.name])
        if stage.name == "drop":
            if stage.step not in steps:
                raise InputError(f"stage {number} (drop): the front end has no {stage.step!r} step")
            del steps[len(steps) - 1 - steps[::-1].index(stage.step) :]
    follow("testing", _Rule(("aligned", "trained"), gives={"shared means"}))
    for number, step in enumerate(passes, 1):
        follow(f"pass {number} ({step.name})", _PASSES[step.name])


def ends_in_em(stages: Sequence[Any]) -> bool:
    """Whether more EM steps would undo the work of none of these stages."""
    rules = [_STAGES[stage.name] for stage in stages]
    special = {"speaker means", "full"}
    return not any(rule in (_CLASSES, _EBW) or rule.gives & special for rule in rules)
