"""Judge the claims that a recipe has declared, allowing for their number."""

from collections.abc import Sequence

from jaxnorm.errors import InputError
from jaxnorm.experiments.recipe import Claim, Recipe
from jaxnorm.experiments.sweep import PER_SPEAKER, WEIGHTS, Variant, grid
from jaxnorm.experiments.table import Json, Row, point_label
from jaxnorm.scoring.intervals import RISK
from jaxnorm.scoring.tallies import difference_of


def check_points(recipe: Recipe, planned: Sequence[Variant]) -> None:
    """Refuse, before any work, a claim that does not single out one row of each of its systems."""
    for claim in recipe.claims:
        swept: set[str] = set()
        for name in claim.system, claim.baseline:
            points = [
                variant.values | values
                for variant in planned
                if variant.system.name == name
                for values in grid(variant.sweep, PER_SPEAKER | WEIGHTS)
            ]
            if not any(_is_at(claim, point) for point in points):
                raise InputError(
                    f"claim {claim.claim!r}: its sweep must name one point of system {name!r}, "
                    f"such as {point_label(points[0])}"
                )
            swept.update(points[0])
        if idle := sorted(claim.sweep.keys() - swept):
            raise InputError(f"claim {claim.claim!r}: neither system sweeps {idle[0]!r}")


def weight_groups(recipe: Recipe) -> dict[str, frozenset[str]]:
    """For each system in a claim, those that it is compared with, directly or by way of others.

    If the recipe shares one pair of weights, all its systems are one group.
    """
    if recipe.decoding.shared:
        everyone = frozenset(system.name for system in recipe.systems)
        return dict.fromkeys(everyone, everyone)
    groups: dict[str, frozenset[str]] = {}
    for claim in recipe.claims:
        pair = claim.system, claim.baseline
        joined = frozenset(pair).union(*(groups.get(name, ()) for name in pair))
        groups |= dict.fromkeys(joined, joined)
    return groups


def judge(recipe: Recipe, rows: Sequence[Row]) -> list[Json]:
    """By Bonferroni's rule, all the intervals of planned claims hold together, 19 times in 20."""
    planned = sum(not claim.exploratory for claim in recipe.claims)
    judged = []
    for claim in recipe.claims:
        condition = claim.condition or recipe.conditions[0].label
        ours, theirs = (
            _row(rows, claim, name, condition) for name in (claim.system, claim.baseline)
        )
        judged.append(_judged(claim, ours, theirs, RISK if claim.exploratory else RISK / planned))
    return judged


def _is_at(claim: Claim, point: Json) -> bool:
    return all(key in claim.sweep and claim.sweep[key] == value for key, value in point.items())


def _row(rows: Sequence[Row], claim: Claim, system: str, condition: str) -> Row:
    candidates = (row for row in rows if (row["system"], row["condition"]) == (system, condition))
    return next(row for row in candidates if _is_at(claim, row["sweep"]))


def _judged(claim: Claim, ours: Row, theirs: Row, risk: float) -> Json:
    rate = difference_of(ours, theirs)
    interval = rate and rate.interval(risk)
    verdict = "not resolved"
    if claim.exploratory:
        verdict = "exploratory"
    elif interval and not interval[0] <= claim.margin <= interval[1]:
        verdict = "confirmed" if interval[1] < claim.margin else "contradicted"
    return {
        "claim": claim.claim,
        "system": claim.system,
        "baseline": claim.baseline,
        "condition": ours["condition"],
        "sweep": claim.sweep,
        "wer": ours["wer"],
        "baseline_wer": theirs["wer"],
        "difference": round(ours["wer"] - theirs["wer"], 4),
        "interval": interval,
        "level": 1 - risk,
        "margin": claim.margin,
        "verdict": verdict,
        "detectable": rate and round(rate.detectable(risk), 4),
        "paper": claim.paper and {"baseline_wer": claim.paper[0], "wer": claim.paper[1]},
    }
