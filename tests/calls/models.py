"""Valid calls of the functions of mixtures and transforms."""

import numpy as np

from jaxnorm import (
    Affine,
    FullGaussians,
    Gmm,
    GsaTree,
    LdaStatistics,
    Moments,
    RegressionTree,
    RowStatistics,
    Status,
    UnconstrainedGmm,
)
from tests.calls.table import Call

FRAMES, STATES, COMPONENTS, DIMS, LEAVES, WARPS = 60, 8, 5, 4, 2, 7
random = np.random.default_rng(0)


def normal(*shape):
    return random.normal(size=shape).astype(np.float32)


def positive(*shape):
    return random.uniform(0.5, 1.5, shape).astype(np.float32)


def covariances(*stack, dims=DIMS):
    factors = normal(*stack, dims, 3 * dims)
    return factors @ factors.mT / (3 * dims)


def transform(*stack):
    matrix = np.eye(DIMS, dtype=np.float32) + normal(*stack, DIMS, DIMS) / 10
    return Affine(matrix, normal(*stack, DIMS))


def moments(components=COMPONENTS, *, full=False):
    shape = STATES, components
    second = 40 * (covariances(*shape) if full else positive(*shape, DIMS))
    return Moments(40 * positive(*shape), normal(*shape, DIMS), second, np.float32(-9))


def row_statistics(columns, origin):
    count = np.float32(500)
    g = count * covariances(DIMS, dims=columns)
    return RowStatistics(count, count, normal(DIMS, columns), g, origin)


SHAPE = STATES, COMPONENTS, DIMS
GMM = Gmm(positive(STATES, COMPONENTS) / COMPONENTS, normal(*SHAPE), positive(*SHAPE))
FREE = UnconstrainedGmm(np.log(GMM.weights), GMM.means, np.log(GMM.variances))
FULL = FullGaussians(normal(STATES, DIMS), covariances(STATES))
CLASSES = np.arange(STATES, dtype=np.int32) % LEAVES
TREE = RegressionTree.flat(CLASSES)
NODES = len(TREE.contains)
GSA_TREE = GsaTree(TREE, covariances(NODES), covariances(9), np.zeros((NODES, STATES), np.int32))
X, WEIGHTS = normal(FRAMES, DIMS), positive(FRAMES)
HARD = {"x": X, "states": np.arange(FRAMES, dtype=np.int32) % STATES, "weights": WEIGHTS}
SOFT = HARD | {"states": positive(FRAMES, STATES) / STATES}
PROJECTION = Affine(normal(3, DIMS), normal(3))
ROWS = {"prior": 1.0, "min_count": 10.0}
PAIR = {"numerator": moments(), "denominator": moments(), "e": 2.0}


def accumulation(**arguments):
    """Statistics are linear in the weights, which may be negative."""
    return Call(arguments, unchecked=("weights",), refused=(("weights", np.nan),))


def update(arguments, *, unchecked=(), refused=(), **others):
    """A call whose settings are amounts, and whose moments' log-likelihood is not used."""
    amounts = [name for name, value in arguments.items() if isinstance(value, float)]
    scores = [f"{name}.log_likelihood" for name in ("moments", "numerator", "denominator")]
    return Call(
        arguments,
        infinite=("min_count", "threshold"),
        unchecked=(*scores, *unchecked),
        refused=(*((name, -1.0) for name in amounts), *refused),
        **others,
    )


NO_VARIANCE = (("gmm.variances", 0.0),)

CALLS = {
    "fit_gmm": Call(
        {"x": X, "components": 3, "weights": WEIGHTS, "tolerance": 1e-3, "min_variance": 1e-6},
        refused=(("components", 0), ("min_variance", 0.0), ("weights", 0 * WEIGHTS)),
    ),
    "Gmm.log_likelihoods": Call(
        {"self": GMM, "x": X}, unchecked=("x",), refused=(("self.variances", -1.0),)
    ),
    "UnconstrainedGmm.from_gmm": Call({"gmm": GMM}, refused=NO_VARIANCE),
    "UnconstrainedGmm.to_gmm": Call({"self": FREE}),
    "UnconstrainedGmm.log_likelihoods": Call({"self": FREE, "x": X}, unchecked=("x",)),
    "FullGaussians.log_likelihoods": Call(
        {"self": FULL, "x": X}, unchecked=("x",), refused=(("self.covariances", -1.0),)
    ),
    "FullGaussians.diagonal": Call({"self": FULL}, refused=(("self.covariances", 0.0),)),
    "accumulate_moments": accumulation(gmm=GMM, **HARD),
    "accumulate_moments soft": accumulation(gmm=GMM, **SOFT),
    "accumulate_full": accumulation(model=FULL, **HARD),
    "accumulate_fmllr": accumulation(gmm=GMM, **HARD),
    "accumulate_fmllr soft": accumulation(gmm=GMM, **SOFT),
    "accumulate_mllt": accumulation(gmm=GMM, **HARD),
    "accumulate_lda": Call(
        {"x": X, "labels": HARD["states"], "weights": WEIGHTS}
        | {"classes": STATES, "centre": normal(DIMS)}
    ),
    "em_update": update({"gmm": GMM, "moments": moments(), "min_count": 1.0}, refused=NO_VARIANCE),
    "em_update_full": update({"model": FULL, "moments": moments(1, full=True), "shrinkage": 5.0}),
    "ebw_update": update({"gmm": GMM, **PAIR, "tau": 1.0, "weight_tau": 1.0, **ROWS}),
    "dsat_moments": update({"gmm": GMM, **PAIR, "tau": 1.0}),
    "estimate_fmllr": update(
        {"stats": row_statistics(DIMS + 1, normal(DIMS)), **ROWS, "sweeps": 2, "blocks": 2},
        refused=(("sweeps", 0), ("blocks", 3)),
    ),
    "estimate_mllt": update({"stats": row_statistics(DIMS, None), "min_count": 10.0}),
    "estimate_lda": Call(
        {
            "stats": LdaStatistics(
                9 * positive(STATES), normal(STATES, DIMS), 90 * covariances(), covariances()
            ),
            "dims": 2,
            "shrinkage": 0.1,
            "centred": True,
        },
        refused=(("stats.counts", -1.0), ("shrinkage", 1.5)),
    ),
    "estimate_mllr": update(
        {"gmm": GMM, "moments": moments(), "tree": TREE, "current": transform(LEAVES), **ROWS},
        shows=lambda estimate: (estimate.status == Status.IDENTITY).any(),
    ),
    "estimate_full_mllr": update(
        {"model": FULL, "moments": moments(1, full=True), "tree": TREE, **ROWS}
    ),
    "estimate_class_mllt": update(
        {"gmm": GMM, "moments": moments(full=True), "tree": TREE, **ROWS}
    ),
    "estimate_dllt": update(
        {"gmm": GMM, "numerator": moments(full=True), "denominator": moments(full=True)}
        | {"tree": TREE, "e": 2.0, **ROWS}
    ),
    "estimate_dsat": update({"adapted": GMM, **PAIR, "tree": TREE, **ROWS}),
    "adapt_covariances": update(
        {"model": FULL, "moments": moments(1, full=True), "tree": GSA_TREE}
        | {"threshold": 10.0, "prior": 1.0},
        unchecked=("tree.maps",),
        refused=(("tree.slots", 25),),
    ),
    "adapt_means": Call({"model": GMM, "transforms": transform(LEAVES), "classes": CLASSES}),
    "class_log_likelihoods": Call(
        {"gmm": GMM, "transforms": transform(LEAVES), "classes": CLASSES, "x": X}, unchecked=("x",)
    ),
    "fmllr_objective": Call({"transform": transform(), "gmm": GMM, **HARD}, refused=NO_VARIANCE),
    "mllt_objective": Call({"transform": transform(), "gmm": GMM, **SOFT}),
    "mllr_objective": Call(
        {"transforms": transform(LEAVES), "gmm": GMM, **HARD, "classes": CLASSES}
    ),
    "search_warp": Call(
        {"gmm": GMM, "warped": normal(WARPS, FRAMES, DIMS), "warps": positive(WARPS)}
        | {"states": HARD["states"], "weights": WEIGHTS, "jacobian": 1.0}
    ),
    "build_regression_tree": Call(
        {"gmm": GMM, "counts": 9 * positive(STATES), "initial": CLASSES, "leaves": 3},
        refused=(("counts", -1.0), ("leaves", 0)),
        traced=False,
    ),
    "build_gsa_tree": Call(
        {"covariances": FULL.covariances, "counts": positive(STATES), "min_states": 9},
        refused=(("counts", -1.0), ("covariances", -1.0)),
        traced=False,
    ),
    "RegressionTree.flat": Call(
        {"classes": CLASSES}, unchecked=("classes",), refused=(("classes", -1),), traced=False
    ),
    "Affine.identity": Call({"dims": DIMS}, refused=(("dims", 0),)),
    "Affine.from_matrix": Call({"matrix": normal(DIMS, DIMS + 1)}, stacked=("matrix",)),
    "Affine.to_matrix": Call({"self": PROJECTION}),
    "Affine.apply": Call({"self": transform(), "x": X}, stacked=("x",), unchecked=("x",)),
    "Affine.then": Call({"self": PROJECTION, "other": Affine(normal(5, 3), normal(5))}),
    "Affine.inverse": Call({"self": transform()}),
    "Affine.log_det": Call({"self": transform()}),
    "Affine.take": Call(
        {"self": Affine(normal(LEAVES, 3, DIMS), normal(LEAVES, 3)), "index": CLASSES},
        stacked=("index",),
        refused=(("index", 25),),
    ),
}

EXEMPT = {
    "maximize": "it takes any arrays, and leaves them to the objective's own checks",
    "Trellis.scaled": "it only makes a graph, which the functions that take one check",
}
