"""Forward-backward over each transcript and over its competitors."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxnorm.hmm.criteria import Contrast, mmi_contrast, mpe_contrast
from jaxnorm.hmm.graph import Tensor
from jaxnorm.hmm.inference import has_path
from jaxnorm.parallel.batching import bucket
from jaxnorm.parallel.compiling import vectorized
from jaxnorm.parallel.devices import sharded
from jaxnorm.parallel.sizes import batch_size
from jaxnorm.parallel.threads import threaded
from jaxnorm.progress import task
from jaxnorm.search.graphs import WordGraph, padded_states, stack_padded
from jaxnorm.search.labels import Labels
from jaxnorm.search.likelihoods import BLOCK, Likelihoods, Scorer, Window
from jaxnorm.search.trellis import Topology, Trellis

_BATCH_CELLS, _BATCH_FRAMES = 2**22, 3072
# Frames times states, past which an utterance is left out: a minute or two.
_MOST_CELLS = 2**27
# Posteriors below this are left out of the statistics, after an exact forward-backward.
_LEAST_POSTERIOR = 1e-3

SCALE = 0.05


class Criterion(NamedTuple):
    """MMI, boosted MMI or MPE, at an acoustic scale."""

    scale: float = SCALE
    boost: float = 0.0
    mpe: bool = False

    @property
    def name(self) -> str:
        return "MPE" if self.mpe else "boosted MMI" if self.boost else "MMI"


class Posteriors(NamedTuple):
    """`too_long` lists the utterances that were left out for their length."""

    numerator: Labels
    denominator: Labels
    objective: float
    too_long: Int[np.ndarray, " utterances"]


class _Shared(NamedTuple):
    competitors: Trellis | None
    phones: Int[Tensor, " states"] | None
    scale: float
    boost: float


class _Shape(NamedTuple):
    """The padded sizes of a batch. Each such shape is compiled."""

    frames: int
    transcript_states: int
    competitor_states: int


class _Rows(NamedTuple):
    """A batch. `competitors` are each row's own, where they share none."""

    transcript: Trellis
    competitors: Trellis | None
    scores: Float[Array, "blocks block states"]
    mask: Bool[Tensor, "rows frames"]


def discriminate(
    likelihoods: Likelihoods,
    topology: Topology,
    transcripts: Sequence[WordGraph],
    competitors: WordGraph | Sequence[WordGraph],
    *,
    scale: float,
    boost: float = 0.0,
    phones: Int[np.ndarray, " states"] | None = None,
) -> Posteriors:
    """The posteriors and objective of MMI or, given the phone of each state, of MPE.

    `competitors` is one graph for all utterances, or one for each.
    """
    lengths = likelihoods.lengths
    offsets = np.cumsum(lengths) - lengths
    if isinstance(competitors, WordGraph):
        common, each = Trellis.of(topology, competitors.graph), [competitors] * len(lengths)
    else:
        common, each = None, list(competitors)
    shared = jax.device_put(_Shared(common, phones, scale, boost))

    padded = np.array([padded_length(length) for length in lengths.tolist()])
    cells = padded * np.array([one.states + len(topology.stay) for one in each])
    usable = cells <= _MOST_CELLS
    shapes = _shapes(np.flatnonzero(usable), padded, transcripts, each)

    def batches() -> Iterator[tuple[Window, _Shape, Scorer]]:
        for group, scorer in likelihoods.groups():
            for shape, alike in reversed(shapes.items()):
                members = np.intersect1d(group, alike)
                frames = min(_BATCH_CELLS // shape.competitor_states, _BATCH_FRAMES)
                rows = batch_size(frames // shape.frames)
                for start in range(0, len(members), rows):
                    window = Window(members[start : start + rows], rows, 0, shape.frames)
                    yield window, shape, scorer

    def stacked(graphs: Sequence[WordGraph], window: Window, states: int) -> Trellis:
        own = [graphs[member] for member in window.members]
        return Trellis.of(topology, stack_padded(own, window.rows, states))

    def run(batch: tuple[Window, _Shape, Scorer]) -> tuple[Labels, Labels, float]:
        window, shape, scorer = batch
        rows = _Rows(
            stacked(transcripts, window, shape.transcript_states),
            None if common else stacked(each, window, shape.competitor_states),
            scorer(window),
            window.mask(lengths),
        )
        contrast = jax.device_get(sharded(contrast_rows)(shared, rows))
        advance(int(lengths[window.members].sum()))
        return (
            _sparse(contrast.numerator, offsets[window.members]),
            _sparse(contrast.denominator, offsets[window.members]),
            float(contrast.objective.sum()),
        )

    nothing = _sparse(np.zeros((0, 0, 0), np.float32), offsets)
    with task("summing over competitors", int(lengths[usable].sum())) as advance:
        found = list(threaded(run, batches()))
    numerators, denominators, objectives = zip((nothing, nothing, 0.0), *found, strict=True)
    too_long = np.flatnonzero(~usable)
    return Posteriors(Labels.join(numerators), Labels.join(denominators), sum(objectives), too_long)


def padded_length(frames: int) -> int:
    return bucket(frames, least=3 * BLOCK, fine=True)


def _shapes(
    members: Int[np.ndarray, " members"],
    padded: Int[np.ndarray, " utterances"],
    transcripts: Sequence[WordGraph],
    competitors: Sequence[WordGraph],
) -> dict[_Shape, list[int]]:
    """The utterances of each shape: for a padded length, that of its widest graph and half that."""
    shapes: dict[_Shape, list[int]] = {}
    for frames in np.unique(padded[members]).tolist():
        peers = members[padded[members] == frames].tolist()
        own, widest = (padded_states(each[i] for i in peers) for each in (transcripts, competitors))
        for peer in peers:
            width = widest // 2 if competitors[peer].room <= widest // 2 else widest
            shapes.setdefault(_Shape(frames, own, width), []).append(peer)
    return shapes


def _sparse(gamma: Float[np.ndarray, "rows frames states"], offsets: np.ndarray) -> Labels:
    kept = np.flatnonzero(gamma > _LEAST_POSTERIOR)
    row, frame, state = np.unravel_index(kept, gamma.shape)
    return Labels(offsets[row] + frame, state, gamma.flat[kept])


@vectorized
def contrast_rows(shared: _Shared, batch: _Rows) -> Contrast:
    scale = shared.scale

    def one(transcript: Trellis, competitors: Trellis, scores: Array, mask: Array) -> Contrast:
        inputs = transcript.scaled(scale), competitors.scaled(scale), scores, mask
        if shared.phones is None:
            contrast = mmi_contrast(*inputs, scale=scale, boost=shared.boost)
        else:
            contrast = mpe_contrast(*inputs, phones=jnp.asarray(shared.phones), scale=scale)
        usable = mask.any() & has_path(-jnp.abs(contrast.objective))
        return Contrast(*(jnp.where(usable, value, 0) for value in contrast))

    scores = batch.scores.reshape(*batch.mask.shape, -1)
    competitors, axis = (batch.competitors, 0) if batch.competitors else (shared.competitors, None)
    each = jax.vmap(one, (0, axis, 0, 0))
    return each(batch.transcript, cast(Trellis, competitors), scores, jnp.asarray(batch.mask))
