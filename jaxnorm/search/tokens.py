"""Token passing over a whole lexicon: the pure core of the search for large vocabularies.

Every state of every pronunciation is advanced at every frame, which is a shift and a maximum.
The beam is on word ends: only the best few lead on to other words, through a sparse bigram. They
are also all that is recorded, and make the lattice.

A token is one integer, with its score in the high bits and the frame at which its word began in
the low ones. One maximum then advances both, in half the memory traffic of two arrays.
"""

from functools import reduce
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from jaxnorm.hmm.graph import Tensor
from jaxnorm.hmm.inference import take

# The low bits. A word may last this many frames; the pause after it, any number.
SPAN = 2**10
# One nat of the language model. Scores are whole multiples of SPAN.
NAT = 2**9 * SPAN
# The score of a state that no path has reached. Two of these still add without overflow.
DEAD = -(2**30)
# The least that one frame or arc may add, so that TAIL_FRAMES of them stay above DEAD.
WORST = -120 * NAT
# The most frames of a word's last state, if it is one that differs before the next word.
TAIL_FRAMES = 16
# Listed bigrams come in rows of this many, and so many rows are followed at a time.
ARC_ROW, _ROWS_AT_ONCE = 16, 64
_GROUP = 16


class Successors(NamedTuple):
    """The bigram. A word's listed successors are `count` rows of `word` and `score` from `row`."""

    unigram: Int[Tensor, " words"]
    backoff: Int[Tensor, " words"]
    row: Int[Tensor, " words"]
    count: Int[Tensor, " words"]  # type: ignore[assignment]
    word: Int[Tensor, "rows arcs"]
    score: Int[Tensor, "rows arcs"]


class Lexicon(NamedTuple):
    """Pronunciations, here called words, as columns of log-likelihoods.

    A word is a head, a body and a tail, and may be followed by its own copy of the silence. The
    head's state depends on the context to the left, and the tail's on that to the right. Context 0
    is a pause. Words that are alike in this have one `head` or `tail` kind. The last word stands
    for the start of the utterance: it has ended before the first frame, and has only its silence.
    """

    body_states: Int[Tensor, " cells"]
    first_cell: Int[Tensor, " words"]
    last_cell: Int[Tensor, " words"]
    head: Int[Tensor, " words"]
    head_states: Int[Tensor, "heads contexts"]
    tail: Int[Tensor, " words"]
    tail_states: Int[Tensor, "tails variants"]
    tail_variant: Int[Tensor, "tails contexts"]
    silence_states: Int[Tensor, " silence"]
    # The context that a word is to the one before it, and to the one after it.
    opens: Int[Tensor, " words"]
    closes: Int[Tensor, " words"]
    # What a visit to a state adds, besides the self-loop that each of its frames pays.
    visit: Int[Tensor, " states"]
    # What a word adds on entry (its pronunciation and the visits of its body), and on leaving.
    entry: Int[Tensor, " words"]
    pause: Int[Tensor, " words"]
    no_pause: Int[Tensor, " words"]
    pause_again: Int[Tensor, ""]
    successors: Successors


class Tokens(NamedTuple):
    """The best path into each state. A head keeps the state of its best path's left context."""

    frame: Int[Array, ""]
    head: Int[Array, " words"]
    head_state: Int[Array, " words"]
    body: Int[Array, " cells"]
    # The tail before a pause; and one that takes the best variant at each frame, to rank words by.
    tail: Int[Array, " words"]
    tail_bound: Int[Array, " words"]
    # The other variants are worked out only for the best words, from the tokens that left each
    # body in the last frames and each state's running total of emissions then. Both are rings.
    left_body: Int[Array, "recent words"]
    total_then: Int[Array, "recent states"]
    total: Int[Array, " states"]
    # A pause can outlast SPAN, so its tokens have their word's whole start frame beside them.
    silence: Int[Array, "silence words"]
    silence_start: Int[Array, "silence words"]


class Ends(NamedTuple):
    """The best words that end just before a frame, for each variant of their tails."""

    word: Int[Tensor, "*frames ends"]
    paused: Int[Tensor, "*frames ends"]
    score: Int[Tensor, "*frames ends variants"]
    start: Int[Tensor, "*frames ends variants"]


_Values = TypeVar("_Values", Array, np.ndarray)


def quantized(log_probability: _Values) -> _Values:
    """In the integer steps of a token's score. A NumPy array stays on the host."""
    steps = (log_probability.clip(WORST / NAT) * (NAT // SPAN)).round()
    return steps.astype("int32") * SPAN


def first_tokens(lexicon: Lexicon) -> Tokens:
    """Before the first frame, only the start of the utterance has ended."""
    words, silence = len(lexicon.head), len(lexicon.silence_states)
    recent = TAIL_FRAMES if lexicon.tail_states.shape[1] > 1 else 1

    def dead(*shape: int) -> Array:
        return jnp.full(shape, DEAD, jnp.int32)

    return Tokens(
        frame=jnp.int32(0),
        head=dead(words),
        head_state=jnp.zeros(words, jnp.int32),
        body=dead(len(lexicon.body_states)),
        tail=dead(words).at[-1].set(0),
        tail_bound=dead(words).at[-1].set(0),
        left_body=dead(recent, words),
        total_then=jnp.zeros((recent, len(lexicon.visit)), jnp.int32),
        total=jnp.zeros(len(lexicon.visit), jnp.int32),
        silence=dead(silence, words),
        silence_start=jnp.zeros((silence, words), jnp.int32),
    )


def pass_tokens(
    lexicon: Lexicon,
    tokens: Tokens,
    scores: Float[Array, "frames states"],
    *,
    beam: Float[ArrayLike, ""],
    ends: int,
    stride: int,
) -> tuple[Tokens, Ends]:
    """Advance over some frames, whose `scores` are scaled and include the self-loops.

    Words begin at every `stride`th frame, which must divide the number of frames. Returns the
    `ends` best word ends before each such frame; those more than `beam` below the best are
    dead. Scores are relative: every path has had the same amounts added at the same frames.
    """
    emissions = quantized(scores - scores.max(axis=1, keepdims=True))
    # Lifting the best token back to zero keeps an utterance of any length in range.
    best = jnp.maximum(tokens.body.max(), jnp.maximum(tokens.tail.max(), tokens.silence.max()))
    emissions = emissions.at[0].add(jnp.minimum(-_score(best), -8 * WORST))
    best_tails = take(emissions.T, lexicon.tail_states).max(axis=1).T
    pause_tails = take(emissions.T, lexicon.tail_states[:, 0]).T
    least = quantized(-jnp.asarray(beam))

    def step(tokens: Tokens, frames: _Emissions) -> tuple[Tokens, Ends]:
        ended = _best_ends(lexicon, tokens, ends, least)
        tokens = _entered(lexicon, tokens, _entries(lexicon, ended))
        for frame in zip(*frames, strict=True):
            tokens = _advanced(lexicon, tokens, _Emissions(*frame))
        return tokens, ended

    # The start of the utterance has the last kind of tail, and ends only once.
    tails = (scores.at[:, -1].set(DEAD) for scores in (pause_tails, best_tails))
    strides = (scores.reshape(-1, stride, scores.shape[1]) for scores in (emissions, *tails))
    return lax.scan(step, tokens, _Emissions(*strides))


class _Emissions(NamedTuple):
    states: Int[Array, "*frames states"]
    pause_tails: Int[Array, "*frames tails"]
    best_tails: Int[Array, "*frames tails"]


def _score(token: Array) -> Array:
    return token & -SPAN


def _start(token: Array, frame: Array) -> Array:
    """The latest frame up to `frame` that has the token's low bits."""
    return frame - ((frame - token) & (SPAN - 1))


def _largest(values: Int[Array, " values"], count: int) -> Int[Array, " count"]:
    """The places of the largest values, which lie in the groups with the largest maxima."""
    # XLA's quick selection on a CPU is for floats.
    values = values.astype(jnp.float32)
    groups = -(-len(values) // _GROUP)
    if groups <= 2 * count:
        return lax.top_k(values, count)[1]
    padded = jnp.pad(values, (0, _GROUP * groups - len(values)), constant_values=-jnp.inf)
    _, best_groups = lax.top_k(reduce(jnp.maximum, jnp.split(padded, _GROUP)), count)
    places = (best_groups[None] + groups * jnp.arange(_GROUP)[:, None]).ravel()
    return take(places, lax.top_k(take(padded, places), count)[1])


def _best_ends(lexicon: Lexicon, tokens: Tokens, count: int, least: Array) -> Ends:
    words = len(lexicon.head)
    candidates = jnp.concatenate([tokens.tail_bound + lexicon.no_pause, tokens.silence[-1]])
    chosen = _largest(candidates, count)
    paused, word = chosen >= words, chosen % words

    states = take(lexicon.tail_states, take(lexicon.tail, word))
    tails = _tails(tokens, word, states)
    direct = _score(tails) + take(lexicon.visit, states) + take(lexicon.no_pause, word)[:, None]
    after_pause = take(tokens.silence[-1], word)[:, None]
    pause_start = take(tokens.silence_start[-1], word)[:, None]
    score = jnp.where(paused[:, None], after_pause, direct)
    start = jnp.where(paused[:, None], pause_start, _start(tails, tokens.frame))
    # The best end before a pause always stays, as the utterance may stop here.
    kept = (score >= score.max() + least) | (score == score[:, 0].max())
    return Ends(word, paused, jnp.where(kept, score, DEAD), start)


def _tails(
    tokens: Tokens, word: Int[Array, " ends"], states: Int[Array, "ends variants"]
) -> Int[Array, "ends variants"]:
    """The best token in each variant of some words' tails."""
    before_pause = take(tokens.tail, word)[:, None]
    if states.shape[1] == 1:
        return before_pause
    entered = take(tokens.left_body.T, word)[:, None]
    # The totals wrap around, but their differences are right.
    since = take(tokens.total, states[:, 1:, None]) - take(tokens.total_then.T, states[:, 1:])
    recent = (entered + since).max(axis=2)
    return jnp.concatenate([before_pause, jnp.maximum(recent, DEAD)], axis=1)


def _entries(lexicon: Lexicon, ends: Ends) -> Int[Array, " words"]:
    """The best score with which each word can begin, with its left context in the low bits."""
    bigram = lexicon.successors
    variants = take(lexicon.tail_variant, take(lexicon.tail, ends.word))
    left = jnp.where(ends.paused, 0, take(lexicon.closes, ends.word))
    by_context = jnp.take_along_axis(ends.score, variants, axis=1) + left[:, None]

    backed_off = (by_context + take(bigram.backoff, ends.word)[:, None]).max(axis=0)
    # Unless a scatter stands between, XLA works that maximum out again for every word.
    backed_off = _raised(jnp.full_like(backed_off, DEAD), jnp.arange(len(backed_off)), backed_off)
    entries = take(backed_off, lexicon.opens) + bigram.unigram

    # The ends' rows of listed successors, counted through as one list.
    counts = jnp.where(ends.score.max(axis=1) > DEAD, take(bigram.count, ends.word), 0)
    reached = jnp.cumsum(counts)
    offsets = take(bigram.row, ends.word) - (reached - counts)

    def follow(turn: Array, entries: Array) -> Array:
        place = jnp.minimum(turn * _ROWS_AT_ONCE + jnp.arange(_ROWS_AT_ONCE), reached[-1] - 1)
        end = jnp.sum(place[:, None] >= reached[None], axis=1)
        row = take(offsets, end) + place
        word = take(bigram.word, row)
        score = by_context[end[:, None], take(lexicon.opens, word)] + take(bigram.score, row)
        return _raised(entries, word, score)

    return lax.fori_loop(0, -(-reached[-1] // _ROWS_AT_ONCE), follow, entries)


def _entered(lexicon: Lexicon, tokens: Tokens, entries: Int[Array, " words"]) -> Tokens:
    """The tokens with those of the words that begin now in their heads, where they are better."""
    contexts = lexicon.head_states.shape[1]
    state = take(lexicon.head_states.ravel(), lexicon.head * contexts + (entries & (SPAN - 1)))
    score = _score(entries) + lexicon.entry + take(lexicon.visit, state)
    entering = score + (tokens.frame & (SPAN - 1))
    return tokens._replace(
        head=jnp.maximum(tokens.head, entering),
        head_state=jnp.where(entering > tokens.head, state, tokens.head_state),
    )


def _advanced(lexicon: Lexicon, tokens: Tokens, frame: _Emissions) -> Tokens:
    """One Viterbi step: each state keeps its token, or takes a better one from the state before."""
    emission, head_state = frame.states, tokens.head_state
    head = _emit(tokens.head, take(emission, head_state))

    # A word's first cell holds a copy of its head, for the next shift to take in.
    shifted = jnp.pad(tokens.body[:-1], (1, 0))
    body = _emit(jnp.maximum(tokens.body, shifted), take(emission, lexicon.body_states))
    body = body.at[lexicon.first_cell].set(
        head, mode="promise_in_bounds", wrap_negative_indices=False, unique_indices=True
    )

    leaving = take(tokens.body, lexicon.last_cell)
    tail = _emit(jnp.maximum(tokens.tail, leaving), take(frame.pause_tails, lexicon.tail))
    bound = _emit(jnp.maximum(tokens.tail_bound, leaving), take(frame.best_tails, lexicon.tail))
    slot = tokens.frame % len(tokens.left_body)
    silence, silence_start = _silence(lexicon, tokens, emission)
    return Tokens(
        frame=tokens.frame + 1,
        head=head,
        head_state=head_state,
        body=body,
        tail=tail,
        tail_bound=bound,
        left_body=lax.dynamic_update_index_in_dim(tokens.left_body, leaving, slot, 0),
        total_then=lax.dynamic_update_index_in_dim(tokens.total_then, tokens.total, slot, 0),
        total=tokens.total + emission,
        silence=silence,
        silence_start=silence_start,
    )


def _silence(lexicon: Lexicon, tokens: Tokens, emission: Array) -> tuple[Array, Array]:
    """Each word's silence, entered from the tail's first variant or again from its own end."""
    tail, held, held_start = tokens.tail, tokens.silence, tokens.silence_start
    fresh = _score(tail) + lexicon.pause
    again = held[-1] + lexicon.pause_again
    first = jnp.maximum(fresh, again)
    first_start = jnp.where(fresh > again, _start(tail, tokens.frame), held_start[-1])

    arriving = jnp.concatenate([first[None], held[:-1]])
    arriving += take(lexicon.visit, lexicon.silence_states)[:, None]
    arriving_start = jnp.concatenate([first_start[None], held_start[:-1]])
    silence = _emit(jnp.maximum(held, arriving), take(emission, lexicon.silence_states)[:, None])
    return silence, jnp.where(arriving > held, arriving_start, held_start)


def _raised(values: Array, places: Array, others: Array) -> Array:
    return values.at[places].max(others, mode="promise_in_bounds", wrap_negative_indices=False)


def _emit(tokens: Array, emission: Array) -> Array:
    return jnp.maximum(tokens + emission, DEAD)
