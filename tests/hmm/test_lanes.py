"""Many searches at once against `viterbi` on each alone."""

import jax
import numpy as np
import pytest

from jaxnorm.hmm.graph import ArcList
from jaxnorm.hmm.inference import viterbi
from jaxnorm.hmm.lanes import Incoming, Lanes, advance_lanes, end_to_end, join_arcs, retrace_lanes
from jaxnorm.numerics.masking import LOG_ZERO

STATES, FRAMES, BLOCK, ROOM = 9, 12, 4, 32


def random_graph(random):
    """A chain with further arcs, so that some states have one way in and others many."""
    linked = np.eye(STATES, k=1, dtype=bool) | (
        random.random((STATES, STATES)) < np.r_[:STATES] / 12
    )
    source, target = np.nonzero(linked & ~np.eye(STATES, dtype=bool))
    weight = np.where(target == source + 1, 0, random.normal(size=len(source))).astype("f")
    initial, final = np.where(np.eye(STATES)[[0, -1]], 0, LOG_ZERO).astype("f")
    visit, label = random.normal(size=STATES).astype("f"), np.arange(STATES, dtype=np.int32)
    return ArcList(label, visit, initial, final, source, target, weight)


def all_paths(lanes, emissions, lengths, span):
    alpha, blocks = np.full(lanes.stay.shape, LOG_ZERO, "f"), []
    for start in range(0, FRAMES, BLOCK):
        block, started = emissions[start : start + BLOCK], np.bool_(start > 0)
        blocks.append(advance_lanes(lanes, block, alpha, started, graphs=len(lengths), span=span))
        alpha = blocks[-1][-1]
    paths = -np.ones((1, *lengths.shape), np.int32)
    for start in reversed(range(0, FRAMES, BLOCK)):
        real = (lengths - start).clip(0, BLOCK)
        piece = retrace_lanes(lanes, blocks.pop(), real, paths[0], span=span)
        paths = jax.numpy.concatenate([piece, paths])
    return paths[:-1]


@pytest.fixture(params=[2, STATES], ids=["hubs of several rows", "hubs of one"])
def searches(request):
    random = np.random.default_rng(request.param)
    graphs = [random_graph(random) for _ in range(3)]
    arcs = join_arcs([Incoming.of(one, request.param) for one in graphs], ROOM, 2 * ROOM)
    assert (arcs.span > 1) == (request.param == 2)
    visit, initial, final = (end_to_end([g[i] for g in graphs], ROOM, LOG_ZERO) for i in (1, 2, 3))
    stay, states = -random.random((ROOM, 2), "f"), np.arange(ROOM, dtype=np.int32)
    lanes = Lanes(arcs, states // STATES % 3, states, initial, final, stay, np.c_[visit, visit])
    return graphs, lanes, 3 * random.normal(size=(FRAMES, ROOM, 2)).astype("f")


def test_each_search_finds_its_own_best_path(searches):
    graphs, lanes, emissions = searches
    lengths = np.array([[12, 7], [1, 8], [0, 5]], np.int32)
    paths = jax.jit(all_paths, static_argnums=3)(lanes, emissions, lengths, lanes.arcs.span)
    for (index, lane), length in np.ndenumerate(lengths):
        own = slice(index * STATES, (index + 1) * STATES)
        graph = graphs[index].graph(STATES)._replace(stay=lanes.stay[own, lane])
        expected, _ = viterbi(graph, emissions[:, own, lane], np.arange(FRAMES) < length)
        found = np.maximum(paths[:, index, lane] - own.start, -1)
        assert found.tolist() == expected.tolist()
    assert paths[0, 0, 0] == 0 and paths[0, 1, 0] < 0


def test_it_lowers_for_accelerators(searches):
    _, lanes, emissions = searches
    function = jax.jit(lambda *given: all_paths(*given, np.full((3, 2), FRAMES), span=4))
    text = jax.export.export(function, platforms=["cuda", "tpu"])(lanes, emissions).mlir_module()
    assert "callback" not in text and "f64>" not in text
