"""Binary trees over states, along which an estimator backs off. They are built on the host."""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int, Shaped

from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.gmm.settings import Count
from jaxnorm.numerics.rules import NON_NEGATIVE, Rule, index_of
from jaxnorm.numerics.validation import checked

Members = Int[np.ndarray, " members"]
# A node's priority for splitting and which members go to one side, or None if it is a leaf.
Split = tuple[float, Bool[np.ndarray, " members"]] | None

Classes = Annotated[Int[ArrayLike, " states"], index_of("leaves")]
StateCounts = Annotated[Float[ArrayLike, " states"], NON_NEGATIVE]

_WHOLE = Rule(lambda values: (values >= 0) & (values % 1 == 0), "a whole number from 0")
_TWO_MEANS_STEPS = 20


class RegressionTree(NamedTuple):
    """Each state's leaf, and the leaves under each node.

    Leaves are the first nodes and every node comes before its parent, so the first node that
    contains a leaf and passes a test is the nearest such ancestor.

    Attributes:
        classes: each state's leaf.
        contains: `[nodes, leaves]`, whether a leaf is under a node.
    """

    classes: Annotated[Int[np.ndarray, " states"], index_of("leaves")]
    contains: Bool[np.ndarray, "nodes leaves"]

    @staticmethod
    @checked
    def flat(classes: Annotated[Float[ArrayLike, " states"], _WHOLE]) -> "RegressionTree":
        """The given classes, numbered from 0, directly under a root."""
        classes = np.asarray(classes, np.int32)
        leaves = int(classes.max()) + 1
        root = np.ones((int(leaves > 1), leaves), bool)
        return RegressionTree(classes, np.concatenate([np.eye(leaves, dtype=bool), root]))

    @property
    def leaves(self) -> int:
        return self.contains.shape[-1]


def grow_tree(states: int, split: Callable[[Members], Split], leaves: int) -> RegressionTree:
    """Split the leaf of highest priority until there are `leaves`, or none can be split."""
    everything = np.arange(states)
    tips, inner = [(everything, split(everything))], []
    while len(tips) < leaves:
        offers = [(offer[0], i, offer[1]) for i, (_, offer) in enumerate(tips) if offer]
        if not offers:
            break
        _, index, side = max(offers, key=lambda offer: offer[0])
        members, _ = tips.pop(index)
        inner.append(members)
        tips += [(child, split(child)) for child in (members[side], members[~side])]
    ends = sorted((members for members, _ in tips), key=min)
    classes = np.zeros(states, np.int32)
    for leaf, members in enumerate(ends):
        classes[members] = leaf
    nodes = [np.isin(np.arange(len(ends)), classes[members]) for members in ends + inner[::-1]]
    return RegressionTree(classes, np.array(nodes))


def principal_side(
    points: Float[np.ndarray, "points dims"], weights: Float[np.ndarray, " points"]
) -> Bool[np.ndarray, " points"]:
    """Each point's side of the mean along the principal axis: a start for 2-means."""
    centred = points - np.average(points, axis=0, weights=weights)
    scaled = centred * np.sqrt(weights)[:, None]
    wide = scaled.shape[1] > len(scaled)
    axis = np.linalg.eigh(scaled @ scaled.T if wide else scaled.T @ scaled)[1][:, -1]
    return centred @ (axis @ scaled if wide else axis) > 0


@checked
def build_regression_tree(
    gmm: Gmm, counts: StateCounts, initial: Shaped[ArrayLike, " states"] | None, leaves: Count
) -> RegressionTree:
    """At most `leaves` classes of states, by 2-means on their means in standard deviations.

    The `initial` groups, such as monophones, are parted from each other before any is divided; with
    fewer leaves than groups, similar groups share a leaf. Then the class whose split removes most
    count-weighted distortion is split next. States with no frames follow the others.

    Args:
        gmm: the model.
        counts: each state's training frames.
        initial: each state's group, or None.
        leaves: the most classes.

    Returns:
        The tree.

    Examples:
        >>> import numpy as np
        >>> from jaxnorm import Gmm, build_regression_tree
        >>> means = np.array([0.0, 9.0, 1.0, 8.0]).reshape(4, 1, 1)
        >>> gmm = Gmm(np.ones((4, 1)), means, np.ones_like(means))
        >>> print(build_regression_tree(gmm, [50, 50, 50, 50], None, 2).classes)
        [0 1 0 1]
    """
    weights, means, variances = (np.asarray(leaf, np.float64) for leaf in gmm)
    frames = np.asarray(counts, np.float64)
    groups = np.zeros(len(weights), int) if initial is None else np.asarray(initial)
    spread = np.average(variances, axis=(0, 1), weights=weights * (frames[:, None] + 1e-9))
    points = np.einsum("sm,smd->sd", weights, means) / np.sqrt(spread)

    def split(members: Members) -> Split:
        _, unit = np.unique(groups[members], return_inverse=True)
        mixed = len(np.unique(unit[frames[members] > 0])) > 1
        unit = unit if mixed else np.arange(len(members))
        mass = np.bincount(unit, frames[members])
        share = frames[members] + 1e-9
        centres = np.zeros((len(mass), points.shape[1]))
        np.add.at(centres, unit, share[:, None] * points[members])
        found = _two_means(centres / np.bincount(unit, share)[:, None], mass)
        # Parting groups comes first, whatever the distortion.
        return found and (found[0] if mixed else -1 / found[0], found[1][unit])

    return grow_tree(len(weights), split, leaves)


def _two_means(points: np.ndarray, mass: np.ndarray) -> Split:
    if np.count_nonzero(mass) < 2:
        return None
    side = principal_side(points, mass)
    for _ in range(_TWO_MEANS_STEPS):
        ours, theirs = mass[side].sum(), mass[~side].sum()
        if not ours or not theirs:
            return None
        a, b = mass[side] @ points[side] / ours, mass[~side] @ points[~side] / theirs
        side = (points - (a + b) / 2) @ (a - b) > 0
    removed = ours * theirs / (ours + theirs) * np.sum((a - b) ** 2)
    return (float(removed), side) if removed > 0 else None
