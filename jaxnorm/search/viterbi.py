"""Exact Viterbi search as pure functions: of one batch of utterances, and of a page of batches."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxnorm.hmm.graph import Tensor
from jaxnorm.hmm.inference import take
from jaxnorm.hmm.lanes import BLOCK, Lanes, advance_block, retrace_lanes
from jaxnorm.hmm.trellis import Trellis, scaled_transitions, with_transitions
from jaxnorm.parallel.batching import row_of
from jaxnorm.search.likelihoods import Rows, Scorer, score_blocks
from jaxnorm.search.paths import Marks

# Each is a language-model weight and a word penalty.
Settings = Float[Tensor, "settings 2"]

# A word has at least this many states, and so frames.
_LEAST_WORD_FRAMES = 3


class Strips(NamedTuple):
    """The model's states that some graphs need, in strips that are scored for one `row` each.

    For each state of the graphs, `owner` is its row and `column` its place among all the strips.
    """

    states: Int[Tensor, "strips strip"]
    row: Int[Tensor, " strips"]
    owner: Int[Tensor, " states"]
    column: Int[Tensor, " states"]


class Batch(NamedTuple):
    """Rows that share one trellis or, with `strips`, whose graphs lie end to end in it."""

    rows: Rows
    trellis: Trellis
    strips: Strips | None = None


class Scratch(NamedTuple):
    """What the forward pass leaves for the traceback. Every batch reuses the same arrays."""

    alphas: Float[Array, "frames states lanes"]
    scores: Float[Array, "frames columns"]

    @staticmethod
    def shapes(batch: "Batch | Page", settings: Settings, frames: int) -> "Scratch":
        states, rows = batch.trellis.begins.shape[-1], batch.rows.start.shape[-1]
        lanes = 1 if batch.strips else rows * len(settings)
        columns = math.prod(batch.strips.states.shape[-2:]) if batch.strips else 0
        shapes = (frames, states, lanes), (frames, columns)
        return Scratch._make(jax.ShapeDtypeStruct(shape, settings.dtype) for shape in shapes)

    @staticmethod
    def of(batch: "Batch | Page", settings: Settings, frames: int) -> "Scratch":
        return jax.tree.map(jnp.zeros_like, Scratch.shapes(batch, settings, frames))


def search_batch(
    scorer: Scorer, x: Array, batch: Batch, settings: Settings, scratch: Scratch
) -> tuple[Int[Array, "rows settings frames"], Scratch]:
    """The best states of the trellis, with -1 where there is no frame or no path.

    Rows with a trellis each have only one setting.
    """
    rows, trellis, strips = batch
    if strips:
        lengths, (weight, penalty) = jnp.asarray(rows.length)[:, None], settings.T
    else:
        lengths = jnp.repeat(rows.length, len(settings))[None]
        weight, penalty = jnp.tile(settings.T, (1, len(rows.length)))
    lanes = _lanes(trellis, strips, weight[None], penalty[None])

    def advance(block: Array, scratch: Scratch) -> Scratch:
        blocks, kept = rows.blocks(block * BLOCK, 1), scratch.scores
        if strips:
            of_strips = Rows(*(jnp.append(leaf, 0)[strips.row] for leaf in blocks))
            scores = score_blocks(scorer, x, of_strips, jnp.asarray(strips.states))
            scores = jnp.moveaxis(scores, 0, 1).reshape(BLOCK, -1, 1)
            if kept.size:
                kept = lax.dynamic_update_slice_in_dim(kept, scores[..., 0], block * BLOCK, 0)
        else:
            scores = jnp.moveaxis(score_blocks(scorer, x, blocks), 0, 2)
            scores = jnp.repeat(scores, len(settings), axis=2)
        scaled = scores / weight[None, None]
        alphas = advance_block(lanes, lambda frame: scaled[frame], scratch.alphas, block, lengths)
        return Scratch(alphas, kept)

    scratch = lax.fori_loop(0, -(-lengths.max() // BLOCK), advance, scratch)
    states = retrace_lanes(lanes, scratch.alphas, lengths)
    return jnp.moveaxis(states.reshape(len(states), -1, len(settings)), 0, 2), scratch


def _lanes(trellis: Trellis, strips: Strips | None, weight: Array, penalty: Array) -> Lanes:
    graph = trellis.graph
    stay, visit = scaled_transitions(graph.stay[:, None], graph.visit[:, None], 1 / weight)
    visit -= penalty * (trellis.begins[:, None] >= 0)
    owner, label = (strips.owner, strips.column) if strips else (0 * graph.label, graph.label)
    ends = graph.initial, graph.final
    return Lanes(graph.incoming, trellis.hub_rows, owner, label, *ends, stay, visit)


def beginnings(trellis: Trellis, states: Int[Array, "*batch frames"]) -> Array:
    """The word or pronunciation that the path enters at each frame, or -1."""
    entered = (states >= 0) & (jnp.diff(states, prepend=-1) != 0)
    return jnp.where(entered, take(trellis.begins, jnp.maximum(states, 0)), -1)


def words_along(trellis: Trellis, states: Int[Array, " frames"]) -> Int[Array, " words"]:
    """The words or pronunciations of the path, in order, and then -1s."""
    begins, most = beginnings(trellis, states), len(states) // _LEAST_WORD_FRAMES
    return jnp.append(begins, -1)[jnp.flatnonzero(begins >= 0, size=most, fill_value=-1)]


class Page(NamedTuple):
    """Batches that one call searches, of which the first `count` are real.

    With `strips`, each has its own trellis. `units` are those of the trellis's states.
    A page holds no transition probabilities, so it can be kept while the model changes.
    """

    count: Int[Tensor, ""]  # type: ignore[assignment]
    rows: Rows
    trellis: Trellis
    units: Int[Tensor, "*batches states"]
    strips: Strips | None

    def batch(self, number: Array | int, stay: Float[Tensor, " model"]) -> tuple[Batch, Array]:
        graphs = self.trellis, self.units, self.strips
        rows = row_of(self.rows, number)
        if self.strips:
            graphs = row_of(graphs, number)
        trellis, units, strips = graphs
        return Batch(rows, with_transitions(trellis, stay), strips), jnp.asarray(units)


class Totals(NamedTuple):
    """Whether each row has a path and, if rows have their own graphs, its log-likelihood."""

    found: Bool[Array, "batches rows"]
    log_likelihood: Float[Array, "batches rows"]


def mark_page(
    written: tuple[Marks, Scratch | None],
    scorer: Scorer,
    x: Array,
    page: Page,
    stay: Array,
    setting: Settings,
    *,
    frames: int,
    summing: bool,
) -> tuple[Marks, Totals, Scratch | None]:
    """A shard's marks, with the best paths of a page under one setting; and any lent scratch.

    `summing` the log-likelihoods along the paths takes twice the memory.
    """
    marks, lent = written

    def step(number: Array, carry: tuple[Marks, Totals, Scratch]) -> tuple[Marks, Totals, Scratch]:
        (marks, totals, scratch), (batch, units) = carry, page.batch(number, stay)
        paths, scratch = search_batch(scorer, x, batch, setting, scratch)
        states, real = jnp.maximum(paths[:, 0], 0), paths[:, 0] >= 0
        # Marks start at -1 and are added to, so each value is added with 1 more.
        begins = beginnings(batch.trellis, paths[:, 0])
        marks = batch.rows.added_to(marks, Marks(real * (take(units, states) + 1), begins + 1))
        sums = totals.log_likelihood
        if summing and batch.strips:
            columns = take(batch.strips.column, states)
            along = take(scratch.scores, (jnp.arange(frames)[None], columns))
            sums = sums.at[number].set(along.sum(axis=1, where=real))
        return marks, Totals(totals.found.at[number].set(real[:, 0]), sums), scratch

    nothing = Totals(*(jnp.zeros(page.rows.start.shape, kind) for kind in (bool, x.dtype)))
    scratch = lent or Scratch.of(page, setting, frames)
    if not summing:
        scratch = scratch._replace(scores=scratch.scores[:, :0])
    marks, totals, scratch = lax.fori_loop(0, page.count, step, (marks, nothing, scratch))
    return marks, totals, lent and scratch


def spell_page(
    scratch: Scratch, scorer: Scorer, x: Array, page: Page, stay: Array, settings: Settings
) -> tuple[Int[Array, "batches rows settings words"], Scratch]:
    """The best pronunciations of a page under each of the settings."""

    def step(number: Array, carry: tuple[Array, Scratch]) -> tuple[Array, Scratch]:
        (words, scratch), (batch, _) = carry, page.batch(number, stay)
        paths, scratch = search_batch(scorer, x, batch, settings, scratch)
        of_paths = jax.vmap(jax.vmap(words_along, (None, 0)), (None, 0))
        return words.at[number].set(of_paths(batch.trellis, paths)), scratch

    shape = *page.rows.start.shape, len(settings), len(scratch.alphas) // _LEAST_WORD_FRAMES
    return lax.fori_loop(0, page.count, step, (jnp.full(shape, -1, jnp.int32), scratch))
