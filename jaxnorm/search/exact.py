"""The exact search of many utterances: a call for each page, on the shard that holds its frames."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from jaxnorm.parallel.compiling import compiled_in_place
from jaxnorm.parallel.placement import Spares, placed, uploaded
from jaxnorm.parallel.shards import Indices
from jaxnorm.progress import task
from jaxnorm.search.graphs import Topology, WordGraph
from jaxnorm.search.likelihoods import Likelihoods, digest_of
from jaxnorm.search.memory import remembered
from jaxnorm.search.pages import Packed, own_pages, shared_pages
from jaxnorm.search.paths import Paths
from jaxnorm.search.viterbi import Scratch, mark_page, spell_page

# About how many bytes the graphs of transcripts take for each frame.
_GRAPH_BYTES = 64


def search_own_graphs(
    paths: Paths,
    topology: Topology,
    graphs: Sequence[WordGraph],
    chosen: Indices,
    weight: float,
    usual_states: int = 64,
    *,
    keep: bool = True,
    summing: bool = True,
) -> None:
    """Fill in the `chosen` members' paths through their own graphs, which count `weight` times.

    With `keep`, the graphs stay on the devices for the next model that has the same tying. Unless
    `summing`, the paths get no log-likelihood.
    """
    if not len(chosen):
        return
    likelihoods, graphs = paths.likelihoods.subset(chosen), [graphs[at] for at in chosen.tolist()]
    shards, tying = likelihoods.shards, topology.tying

    def of_shard(shard: int) -> list[Packed]:
        pages = own_pages(likelihoods, shard, graphs, tying, usual_states)
        kept = partial(shards.keep, shard=shard, frame_bytes=_GRAPH_BYTES)
        return [one._replace(page=kept(one.page)) for one in pages]

    pages: Callable[[int], list[Packed]] = of_shard
    if keep:
        key = digest_of([likelihoods.members, tying]), likelihoods.group_size, tuple(graphs)
        packed = shards.remembered("pages", key, lambda: list(map(of_shard, range(len(shards)))))
        pages = packed.__getitem__
    _mark(paths, chosen, topology, pages, (weight, 0.0), "aligning", summing=summing)


def search_shared_graph(
    likelihoods: Likelihoods, topology: Topology, graph: WordGraph, setting: tuple[float, float]
) -> Paths:
    """The best paths under a language-model weight and a word penalty."""

    def pack(shard: int) -> Iterable[Packed]:
        return shared_pages(likelihoods, shard, graph, topology.tying, 1)

    paths = Paths.blank(likelihoods)
    _mark(paths, np.arange(len(paths.found)), topology, pack, setting, "searching", summing=False)
    return paths


def _mark(
    paths: Paths,
    chosen: Indices,
    topology: Topology,
    pages: Callable[[int], Iterable[Packed]],
    setting: tuple[float, float],
    description: str,
    *,
    summing: bool,
) -> None:
    """The places in the `pages` are among the `chosen` members."""
    shards, lengths = paths.likelihoods.shards, paths.likelihoods.lengths
    settings, spares = np.array([setting], "f"), _spares()

    def of_shard(shard: int) -> None:
        marks, inputs = paths.marks[shard], paths.likelihoods.inputs_by_group(shard)
        for group, places, frames, page in pages(shard):
            # Only a shared graph's many lanes take enough memory to be worth keeping.
            shapes = Scratch.shapes(page, settings, frames)
            scratch = None if page.strips else spares.take(shapes, shard)
            search = compiled_in_place(mark_page, frames=frames, summing=summing)
            written, stay = (placed(marks, shard), scratch), uploaded(topology.stay, shard)
            marks, totals, scratch = search(written, *inputs(group), page, stay, settings)
            if scratch:
                spares.put(scratch, shard)
            members = chosen[places[places >= 0]]
            found, log_likelihood = (part[places >= 0] for part in jax.device_get(totals))
            paths.found[members], paths.log_likelihood[members] = found, log_likelihood
            advance(int(lengths[members].sum()))
        paths.marks[shard] = shards.keep(marks, shard, frame_bytes=8)

    with task(description, int(lengths[chosen].sum())) as advance:
        list(shards.each(of_shard))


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
