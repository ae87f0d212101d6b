import numpy as np
import pytest
from scipy import stats

from jaxnorm import InputError, run_recipe
from jaxnorm.experiments.claims import judge, weight_groups
from jaxnorm.experiments.recipe import parse_recipe

ERRORS = {
    "base": [20, 30, 25, 40, 35, 30],
    "better": [10, 21, 14, 31, 24, 20],
    "slightly": [17, 29, 21, 40, 31, 29],
    "worse": [30, 39, 36, 49, 46, 40],
}
SYSTEMS = [{"name": name, "stages": [{"do": "monophones"}]} for name in ERRORS]
ROWS = [
    {
        "system": name,
        "condition": "clean",
        "sweep": {},
        "wer": np.mean(errors),
        "speakers": {str(at): {"errors": own, "words": 100} for at, own in enumerate(errors)},
    }
    for name, errors in ERRORS.items()
]


def claim(system, **keys):
    return {"claim": system, "system": system, "baseline": "base", **keys}


def recipe(*claims):
    return parse_recipe({"systems": SYSTEMS, "claims": list(claims)}, "recipe")


def test_verdicts_allow_for_the_number_of_planned_claims():
    (alone,) = judge(recipe(claim("slightly")), ROWS)
    found = judge(recipe(claim("better"), claim("slightly"), claim("worse")), ROWS)
    assert alone["verdict"] == "confirmed"
    assert [own["verdict"] for own in found] == ["confirmed", "not resolved", "contradicted"]
    expected = stats.ttest_rel(ERRORS["slightly"], ERRORS["base"]).confidence_interval(1 - 0.05 / 3)
    np.testing.assert_allclose(found[1]["interval"], expected, atol=1e-4)

    planned, later = judge(recipe(claim("slightly"), claim("better", exploratory=True)), ROWS)
    assert planned == alone and later["verdict"] == "exploratory"


def test_a_margin_turns_a_claim_into_one_of_being_little_worse():
    verdicts = [
        judge(recipe(claim("worse", margin=own)), ROWS)[0]["verdict"] for own in (5, 10, 15)
    ]
    assert verdicts == ["contradicted", "not resolved", "confirmed"]


def test_systems_share_weights_along_a_chain_of_claims():
    apart = claim("better"), claim("worse", baseline="slightly")
    assert weight_groups(recipe(*apart))["base"] == {"base", "better"}
    assert set(weight_groups(recipe(*apart, claim("slightly"))).values()) == {frozenset(ERRORS)}


@pytest.mark.parametrize(
    ("keys", "own", "message"),
    [
        ({}, claim("beter"), "no tested system is named 'beter'.*'better'"),
        ({}, claim("base"), "with itself"),
        ({}, claim("better", condition="car"), "no condition or group is named 'car'"),
        ({"conditions": [{}, {"noise": "car"}]}, claim("better"), "needs a condition"),
        ({"sweep": {"lm_weight": [9, 12]}}, claim("better"), "one point.*lm_weight=9"),
        ({}, claim("better", sweep={"snr": 5}), "neither system sweeps 'snr'"),
    ],
)
def test_a_claim_that_names_no_one_comparison_is_refused_before_any_work(keys, own, message):
    with pytest.raises(InputError, match=message):
        run_recipe({"systems": SYSTEMS, "claims": [own], **keys}, data="nowhere")


@pytest.mark.parametrize(
    ("ours", "theirs", "verdict"),
    [
        ({"spread": 2}, {"spread": 2}, "not resolved"),
        ({"seed_wers": [24, 28, 32]}, {"seed_wers": [30, 30, 30]}, "not resolved"),
        ({"seed_wers": [24, 28, 32]}, {"seed_wers": [26, 30, 34]}, "confirmed"),
    ],
)
def test_variation_between_trainings_widens_an_interval_unless_it_is_shared(ours, theirs, verdict):
    rows = [ROWS[0] | theirs, ROWS[2] | ours]
    assert judge(recipe(claim("slightly")), rows)[0]["verdict"] == verdict
