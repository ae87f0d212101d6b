"""The discriminative criteria of a fit on its training speakers."""

from functools import lru_cache
from typing import NamedTuple

from jaxnorm.parallel.processes import total
from jaxnorm.recognizer.fit import AnyFit
from jaxnorm.recognizer.workspace import Workspace
from jaxnorm.search.graphs import decoding_graph
from jaxnorm.search.posteriors import Posteriors, discriminate

SCALE = 0.05


class Criterion(NamedTuple):
    """MMI, boosted MMI or MPE, at an acoustic scale."""

    scale: float = SCALE
    boost: float = 0.0
    mpe: bool = False

    @property
    def name(self) -> str:
        return "MPE" if self.mpe else "boosted MMI" if self.boost else "MMI"


# The objective after one iteration and the statistics of the next come from the same pass.
@lru_cache(maxsize=1)
def posteriors(fit: AnyFit, work: Workspace, criterion: Criterion) -> Posteriors:
    graphs = work.graphs(fit.vocabulary)
    return discriminate(
        fit.likelihoods(work, range(len(graphs))),
        fit.model.topology,
        graphs,
        decoding_graph(fit.vocabulary),
        scale=criterion.scale,
        boost=criterion.boost,
        phones=fit.state_phones if criterion.mpe else None,
    )


def objective(fit: AnyFit, work: Workspace, criterion: Criterion) -> float:
    """The criterion's value per frame."""
    return float(total(posteriors(fit, work, criterion).objective) / fit.counts.sum())
