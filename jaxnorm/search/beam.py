"""Search a large vocabulary: pass tokens over each utterance, and trace its lattice back."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxnorm.hmm.graph import Tensor
from jaxnorm.parallel.devices import sharded
from jaxnorm.search.batches import Batch, each_batch
from jaxnorm.search.grammar import Bigram
from jaxnorm.search.lattice import Lattice
from jaxnorm.search.layout import lay_out
from jaxnorm.search.lexical import LexicalWeights, flat_weights
from jaxnorm.search.likelihoods import Likelihoods
from jaxnorm.search.tokens import Ends, Lexicon, Tokens, first_tokens, pass_tokens
from jaxnorm.search.traceback import Tracer
from jaxnorm.search.trellis import Topology
from jaxnorm.search.vocabulary import Vocabulary

T = TypeVar("T")

# One utterance's tokens stay in a CPU's cache; an accelerator wants many at once.
_ACCELERATOR_ROWS = 32


class Beams(NamedTuple):
    """At every `stride`th frame, up to `word_ends` words within `beam` of the best may end.

    The lattice holds the paths within `lattice_beam` of the best one. Both are in the language
    model's nats.
    """

    word_ends: int = 24
    beam: float = 12.0
    lattice_beam: float = 8.0
    stride: int = 2


class _Shared(NamedTuple):
    lexicon: Lexicon
    log_stay: Float[Tensor, " states"]
    weight: float
    beam: float


def search_lattices(
    likelihoods: Likelihoods,
    topology: Topology,
    vocabulary: Vocabulary,
    bigram: Bigram,
    finish: Callable[[Lattice], T],
    *,
    lexical: LexicalWeights | None = None,
    weight: float,
    beams: Beams,
) -> list[T]:
    """`finish` of each utterance's lattice, searched with the bigram counting `weight` times."""
    lexical = lexical or flat_weights(vocabulary)
    lexicon = lay_out(vocabulary, topology, bigram, lexical, weight)
    tracer = Tracer.of(vocabulary, lexicon, bigram, lexical, weight, beams.stride)
    shared = jax.device_put(_Shared(lexicon, np.log(topology.stay), weight, beams.beam))
    ends = min(beams.word_ends, 2 * len(lexicon.head))
    advance = sharded(advance_rows, ends=ends, stride=beams.stride)

    def run(batch: Batch) -> list[T]:
        tokens, blocks = _first_rows(shared.lexicon, batch.rows), []
        # Ends are recorded before each frame, so the last ones may need a frame more.
        for window in batch.counted(batch.windows(extra=1)):
            tokens, ended = advance(shared, (tokens, batch.scorer(window)))
            blocks.append(jax.device_get(ended))
        recorded = [np.concatenate(parts, axis=1) for parts in zip(*blocks, strict=True)]
        found = []
        for row, length in enumerate(batch.lengths[batch.members]):
            own = Ends(*(part[row, : length // beams.stride + 1] for part in recorded))
            found.append(finish(tracer.trace(own, beams.lattice_beam)))
        return found

    rows = 1 if jax.default_backend() == "cpu" else _ACCELERATOR_ROWS
    widths = [2 * ends * lexicon.tail_states.shape[1]] * len(likelihoods.lengths)
    return each_batch(run, likelihoods, widths, rows, "searching")


@partial(jax.jit, static_argnames="rows")
def _first_rows(lexicon: Lexicon, rows: int) -> Tokens:
    return jax.tree.map(lambda leaf: lax.broadcast(leaf, [rows]), first_tokens(lexicon))


def advance_rows(
    shared: _Shared, batch: tuple[Tokens, Array], *, ends: int, stride: int
) -> tuple[Tokens, Ends]:
    def row(own: tuple[Tokens, Array]) -> tuple[Tokens, Ends]:
        tokens, log_likelihoods = own
        scores = (log_likelihoods + shared.log_stay[None]) / shared.weight
        return pass_tokens(
            shared.lexicon, tokens, scores, beam=shared.beam, ends=ends, stride=stride
        )

    if len(batch[1]) > 1:
        return jax.vmap(row)(batch)
    # Mapping even one row would turn cheap slices into scatters.
    alone = row(jax.tree.map(lambda leaf: leaf[0], batch))
    return jax.tree.map(lambda leaf: leaf[None], alone)
