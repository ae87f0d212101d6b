"""Valid calls of the front end, the normalizers, the HMM and the matrix functions."""

import numpy as np

from jaxnorm import (
    Equalizer,
    Gaussian,
    MixtureCdf,
    QuantileMap,
    Standardizer,
    Transport,
    dense_graph,
)
from tests.calls.table import Call

FRAMES, DIMS, STATES, LABELS, KNOTS = 7, 3, 4, 9, 5

random = np.random.default_rng(0)
X = random.gamma(2, size=(FRAMES, DIMS)).astype("f")
MASKED = {"x": X, "mask": np.ones(FRAMES, "f")}
COVARIANCE = np.eye(DIMS, dtype="f") + 0.5
INDEFINITE = 2 - np.eye(DIMS, dtype="f")

GAUSSIAN = Gaussian(X[0], COVARIANCE)
QUANTILES = QuantileMap(np.sort(X[:KNOTS], axis=0), np.sort(X[-KNOTS:], axis=0))
MIXTURE = MixtureCdf(*random.normal(size=(3, 2, DIMS)).astype("f"))
FITTED = [
    Standardizer(X[0], X[1]),
    QUANTILES,
    MIXTURE,
    Equalizer(QUANTILES, Standardizer(X[0], X[1])),
    Transport(X[0], COVARIANCE, X[1]),
]


def hmm(states):
    return random.normal(size=states), random.normal(size=(states, states)), np.zeros(states)


def rows_of(*graphs):
    """The tables of arcs, whose sizes are their builder's own business."""
    tables = ("row_hub", "row_states", "row_weights")
    ways = ("incoming", "outgoing")
    return tuple(f"{graph}.{way}.{table}" for graph in graphs for way in ways for table in tables)


SCORES = {
    "log_likelihoods": random.normal(size=(FRAMES, LABELS)).astype("f"),
    "mask": MASKED["mask"],
}
GRAPH = dense_graph(*hmm(STATES))
INFERENCE = Call(
    {"graph": GRAPH, **SCORES},
    free=rows_of("graph"),
    refused=(("log_likelihoods", SCORES["log_likelihoods"][:, : STATES - 1]),),
)
TRANSPORT = Call(
    MASKED | {"reference": GAUSSIAN, "shrinkage": 0.5},
    refused=(("shrinkage", -0.1), ("shrinkage", 1.1), ("reference.covariance", INDEFINITE)),
)
DOUBLE = Call(
    MASKED | {"components": 2, "steps": np.int32(2)},
    refused=(("components", 0), ("components", 1.5), ("steps", -1)),
)
COVARIANCES = Call({"cov_a": COVARIANCE, "cov_b": 2 * COVARIANCE}, stacked=("cov_a", "cov_b"))

CALLS = {
    "compute_features": Call(
        {
            "samples": random.normal(0, 100, 280).astype("f"),
            "mask": np.ones(280, "f"),
            "rate": 8000,
            "warp": 1.0,
        },
        refused=(("warp", 0.0),),
    ),
    "add_deltas": Call(
        MASKED | {"order": 1, "window": 1}, refused=(("order", -1), ("window", 0), ("window", 1.5))
    ),
    "splice": Call(MASKED | {"context": 1}, refused=(("context", -1),)),
    "cmn": Call(MASKED),
    "mvn": Call(MASKED),
    "fit_cmn": Call(MASKED),
    "fit_mvn": Call(MASKED),
    "sliding_mvn": Call(MASKED | {"window": 3}, refused=(("window", 0),)),
    "gaussianize": Call(MASKED, infinite=("x",)),
    "smooth_gaussianize": Call(MASKED | {"width": 0.3}, refused=(("width", 0.0),)),
    "fit_gaussianize": Call(MASKED | {"knots": KNOTS}, refused=(("knots", 1),)),
    "equalize": Call(MASKED | {"reference": QUANTILES}, infinite=("x",)),
    "fit_equalize": Call(MASKED | {"reference": MIXTURE, "knots": KNOTS}, refused=(("knots", 1),)),
    "double_gaussianize": DOUBLE,
    "fit_double_gaussianize": DOUBLE,
    "fit_gaussian": Call(MASKED),
    "transport": TRANSPORT,
    "fit_transport": TRANSPORT,
    "arma": Call(
        MASKED | {"order": 1.0, "max_order": 2},
        refused=(("order", -1), ("order", 1.5), ("order", 3), ("max_order", -1)),
    ),
    **{
        f"{type(fitted).__name__}.{method}": Call(
            {"self": fitted, argument: X, "mask": MASKED["mask"]}
        )
        for fitted in FITTED
        for method, argument in (("apply", "x"), ("invert", "y"), ("log_derivative", "x"))
    },
    "dense_graph": Call(
        dict(zip(("initial", "transitions", "final"), hmm(STATES), strict=True)), traced=False
    ),
    "forward_score": INFERENCE,
    "occupancies": INFERENCE,
    "viterbi": INFERENCE,
    "mmi_objective": Call(
        {"numerator": GRAPH, "denominator": dense_graph(*hmm(STATES + 2)), **SCORES}
        | {"scale": 0.5, "boost": 0.1, "accuracy": np.ones((FRAMES, LABELS), "f")},
        free=rows_of("numerator", "denominator"),
        refused=(("scale", -1),),
    ),
    "matrix_root": Call(
        {"covariance": COVARIANCE}, stacked=("covariance",), refused=(("covariance", INDEFINITE),)
    ),
    "generalized_eigh": Call(
        {"a": INDEFINITE, "b": COVARIANCE}, stacked=("a", "b"), refused=(("b", INDEFINITE),)
    ),
    "gaussian_distance": COVARIANCES,
    "gaussian_map": COVARIANCES,
    "covariance_status": Call(
        {"covariance": COVARIANCE}, stacked=("covariance",), unchecked=("covariance",)
    ),
}

EXEMPT = {
    "Graph.reversed": "only swaps fields",
    "check_auxiliary": "takes any pytree, and reports NaN as a failed check",
    "check_gradient": "takes any pytree, and reports NaN as a failed check",
    "check_stationary": "takes any pytree, and reports NaN as a failed check",
}
