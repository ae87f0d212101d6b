"""The exact search of many utterances: a call for each page, on the shard that holds its frames."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxnorm.parallel.compiling import compiled_in_place
from jaxnorm.parallel.placement import Spares, filled, uploaded
from jaxnorm.parallel.shards import Indices
from jaxnorm.progress import task
from jaxnorm.search.graphs import Topology, WordGraph
from jaxnorm.search.likelihoods import Likelihoods, digest_of
from jaxnorm.search.memory import remembered
from jaxnorm.search.pages import Packed, own_pages, shared_pages
from jaxnorm.search.paths import Marks, Paths
from jaxnorm.search.viterbi import Scratch, mark_page, spell_page

# About how many bytes the graphs of transcripts take for each frame.
_GRAPH_BYTES = 64


def search_own_graphs(
    likelihoods: Likelihoods,
    topology: Topology,
    graphs: Sequence[WordGraph],
    weight: float,
    usual_states: int = 64,
) -> Paths:
    """Each utterance's best path through its own graph, whose weights count `weight` times.

    The graphs stay on the devices, for the next model that has the same tying.
    """
    shards, tying = likelihoods.shards, topology.tying

    def of_shard(shard: int) -> list[Packed]:
        pages = own_pages(likelihoods, shard, graphs, tying, usual_states) if graphs else ()
        keep = partial(shards.keep, shard=shard, frame_bytes=_GRAPH_BYTES)
        return [one._replace(page=keep(one.page)) for one in pages]

    key = digest_of([likelihoods.members, tying]), likelihoods.group_size, tuple(graphs)
    packed = shards.remembered("pages", key, lambda: list(map(of_shard, range(len(shards)))))
    return _marked(likelihoods, topology, packed.__getitem__, (weight, 0.0), "aligning")


def search_shared_graph(
    likelihoods: Likelihoods, topology: Topology, graph: WordGraph, setting: tuple[float, float]
) -> Paths:
    """The best paths under a language-model weight and a word penalty."""

    def pack(shard: int) -> Iterable[Packed]:
        return shared_pages(likelihoods, shard, graph, topology.tying, 1)

    return _marked(likelihoods, topology, pack, setting, "searching")


def _marked(
    likelihoods: Likelihoods,
    topology: Topology,
    pages: Callable[[int], Iterable[Packed]],
    setting: tuple[float, float],
    description: str,
) -> Paths:
    shards, lengths = likelihoods.shards, likelihoods.lengths
    found, log_likelihood = np.zeros(len(lengths), bool), np.zeros(len(lengths))
    settings, spares = np.array([setting], "f"), _spares()

    def of_shard(shard: int) -> Marks:
        column = jax.ShapeDtypeStruct((shards.rows,), jnp.int32)
        marks = filled(Marks._make([column, column]), -1, shard)
        inputs = likelihoods.inputs_by_group(shard)
        for group, places, frames, page in pages(shard):
            # Only a shared graph's many lanes take enough memory to be worth keeping.
            shapes = Scratch.shapes(page, settings, frames)
            scratch = None if page.strips else spares.take(shapes, shard)
            search = compiled_in_place(mark_page, frames=frames)
            shared = page, uploaded(topology.stay, shard), settings
            marks, totals, scratch = search((marks, scratch), *inputs(group), *shared)
            if scratch:
                spares.put(scratch, shard)
            real = places >= 0
            for whole, part in zip((found, log_likelihood), jax.device_get(totals), strict=True):
                whole[places[real]] = part[real]
            advance(int(lengths[places[real]].sum()))
        return marks

    with task(description, int(lengths.sum())) as advance:
        marks = shards.kept(shards.each(of_shard), frame_bytes=8)
    return Paths(likelihoods, marks, found, log_likelihood)


def best_spellings(
    likelihoods: Likelihoods,
    topology: Topology,
    graph: WordGraph,
    settings: Float[np.ndarray, "settings 2"],
) -> list[list[Indices]]:
    """Each utterance's best pronunciations under each weight and penalty, side by side."""
    if len(settings) == 1:  # the search for paths serves, and saves compiling another
        paths = search_shared_graph(likelihoods, topology, graph, tuple(settings[0])).fetched()
        return [[path.spellings] for path in paths]
    lengths, found = likelihoods.lengths, dict[int, list[Indices]]()
    spares = _spares()

    def of_shard(shard: int) -> None:
        shared = uploaded(topology.stay, shard), settings.astype(np.float32)
        inputs = likelihoods.inputs_by_group(shard)
        for packed in shared_pages(likelihoods, shard, graph, topology.tying, len(settings)):
            group, places, frames, page = packed
            scratch = spares.take(Scratch.shapes(page, shared[1], frames), shard)
            spelled, scratch = compiled_in_place(spell_page)(scratch, *inputs(group), page, *shared)
            spelled = jax.device_get(spelled)
            spares.put(scratch, shard)
            for place, each in zip(places[places >= 0].tolist(), spelled[places >= 0], strict=True):
                found[place] = [spellings[spellings >= 0] for spellings in each]
            advance(int(lengths[places[places >= 0]].sum()))

    with task("searching", int(lengths.sum())) as advance:
        list(likelihoods.shards.each(of_shard))
    return [found[place] for place in range(len(lengths))]


def _spares() -> Spares:
    """Within a run, one search leaves its memory to the next."""
    searches = remembered()
    return searches.spares if searches else Spares()
