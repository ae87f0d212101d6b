"""The list of derivations, and running it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import jax

from jaxnorm.errors import InputError, suggest_or_list
from jaxnorm.gradcheck import discriminative as mmi
from jaxnorm.gradcheck import likelihood as ml
from jaxnorm.gradcheck import priors, sequence
from jaxnorm.gradcheck.problem import Problem, random_problem
from jaxnorm.numerics.checking.checks import Check


class Derivation(NamedTuple):
    method: str
    equation: str
    check: Callable[[Problem], Check]


_sat = partial(mmi.sat_gaussians, discriminative=False)
_dsat = partial(mmi.sat_gaussians, discriminative=True)

DERIVATIONS = (
    Derivation("em", "mixture weights, means and variances", ml.mixture_em),
    Derivation("hmm", "occupancies as the forward score's gradient", ml.occupancy),
    Derivation("lda", "eq. 3, the determinant ratio", ml.lda),
    Derivation("mllt", "row updates, global", ml.mllt),
    Derivation("mllt", "row updates, per class", ml.class_mllt),
    Derivation("fmllr", "row updates", ml.fmllr),
    Derivation("mllr", "diagonal covariances, per class", ml.mllr),
    Derivation("mllr", "full covariances", ml.full_mllr),
    Derivation("prior", "fMLLR with a learned prior", partial(priors.with_prior, moved="features")),
    Derivation("prior", "MLLR with a learned prior", partial(priors.with_prior, moved="means")),
    Derivation("prior", "basis fMLLR", priors.with_basis),
    Derivation("prior", "the place of a normalizer's prior", priors.placement),
    Derivation("sat", "means", partial(_sat, variances=False)),
    Derivation("sat", "variances", partial(_sat, variances=True)),
    Derivation("mmi", "the contrast as the boosted objective's gradient", sequence.boosted_mmi),
    Derivation("mpe", "the contrast as the expected accuracy's gradient", sequence.mpe),
    Derivation("ebw", "the constants D", mmi.constants),
    Derivation("ebw", "moments as the MMI gradient", mmi.ebw_gradient),
    Derivation("ebw", "means and variances, I-smoothed", partial(mmi.ebw_gaussians, tau=20.0)),
    Derivation("ebw", "weights", mmi.ebw_weights),
    Derivation("dllt", "eq. 2 as the MMI gradient", mmi.dllt_gradient),
    Derivation("dllt", "eq. 3, diagonal J", partial(mmi.dllt_rows, full_covariance=False)),
    Derivation("dllt", "eq. 3, full-covariance J", partial(mmi.dllt_rows, full_covariance=True)),
    Derivation("dllt", "eqs. 4-5, means and variances", mmi.dllt_gaussians),
    Derivation("dsat", "eq. 6 as the MMI gradient", mmi.dsat_gradient),
    Derivation("dsat", "eq. 6, transforms", mmi.dsat_transforms),
    Derivation("dsat", "eq. 7, means", partial(_dsat, variances=False)),
    Derivation("dsat", "variances", partial(_dsat, variances=True)),
    Derivation("gsa", "eq. 13 as the gradient of eq. 14", ml.distance),
    Derivation("gsa", "eqs. 13-14, derivatives at repeated eigenvalues", ml.repeated_eigenvalues),
    Derivation("gsa", "the tree's rotations", ml.rotation),
    Derivation("gsa", "A R A^T", ml.carried_covariances),
)


Checked = tuple[Derivation, Check]
Mapper = Callable[[Callable[[Derivation], Checked], Iterable[Derivation]], Iterator[Checked]]


def run_checks(methods: Sequence[str] = (), *, mapper: Mapper = map) -> Iterator[Checked]:
    """Check the derivations of these methods, or of all, in float64. `mapper` may use threads."""
    known = list(dict.fromkeys(derivation.method for derivation in DERIVATIONS))
    for method in methods:
        if method not in known:
            raise InputError(f"there are no checks for {method!r}{suggest_or_list(method, known)}")
    problem = random_problem(seed=0)

    def run(derivation: Derivation) -> Checked:
        with jax.enable_x64(True):
            return derivation, derivation.check(problem)

    return mapper(run, (one for one in DERIVATIONS if one.method in (methods or known)))
