"""Valid calls of the functions that learn from training speakers, and that lean on them."""

import numpy as np

from jaxnorm import FmllrBasis, NormalizerPrior, TransformPrior
from tests.calls import models
from tests.calls.models import DIMS, GMM, covariances, normal, positive
from tests.calls.table import Call

STATS = models.row_statistics(DIMS + 1, normal(DIMS))
STEPS = normal(3, DIMS, DIMS + 1) / 10
PRIOR = TransformPrior(normal(DIMS), STEPS[0], STEPS, covariances(DIMS, dims=DIMS + 1))
POINTS = NormalizerPrior(normal(9, DIMS), positive(3) / 3, normal(3, DIMS), positive(3, DIMS))

CALLS = {
    "with_prior": Call(
        {"prior": POINTS, "x": models.X, "mask": models.WEIGHTS, "frames": 10.0},
        free=("prior.points",),
        refused=(("frames", -1.0), ("prior.variances", 0.0)),
    ),
    "accumulate_mllr": models.update(
        {
            "gmm": GMM,
            "moments": models.moments(),
            "tree": models.TREE,
            "current": models.transform(2),
        }
    ),
    "fit_transform_prior": Call(
        {"stats": STATS, "transforms": models.transform(3), "rank": 2}, refused=(("rank", 0),)
    ),
    "estimate_with_prior": Call(
        {"stats": STATS, "prior": PRIOR, "spread": 0.5, "frames": 90.0, "moves": 2},
        refused=(("spread", -1.0), ("frames", 0.0), ("moves", 0)),
    ),
    "widened_frames": Call({"stats": STATS, "prior": PRIOR}),
    "fmllr_gradient": Call({"stats": STATS}),
    "fit_fmllr_basis": Call({"gmm": GMM, "gradients": STEPS}),
    "estimate_basis_fmllr": Call(
        {"stats": STATS, "basis": FmllrBasis(np.zeros(DIMS, "f"), STEPS), "per_frame": 0.2},
        refused=(("per_frame", -1.0),),
    ),
}
