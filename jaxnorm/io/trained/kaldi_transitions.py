"""The transition model, with which a Kaldi acoustic model begins."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxnorm.io.files.limits import MAX_CLASSES
from jaxnorm.io.formats.kaldi import Field, KaldiReader

_NO_CLASS = -1  # of a state that emits nothing


class State(NamedTuple):
    """A state's pdf classes, and the target and probability of each transition out of it."""

    forward_class: int
    self_loop_class: int
    transitions: list[tuple[int, float]]


class KaldiTopology(NamedTuple):
    """The shapes of HMM that there are, and the one that each phone has."""

    shapes: list[list[State]]
    shape_of_phone: dict[int, int]

    def states(self, phone: int) -> list[State]:
        return self.shapes[self.shape_of_phone[phone]] if phone in self.shape_of_phone else []


class Transitions(NamedTuple):
    """Each of `entries` is a phone, a state, a pdf and perhaps the self-loop's own pdf."""

    topology: KaldiTopology
    entries: list[list[int]]
    log_probabilities: Float[np.ndarray, " transitions"]

    def pdfs_and_phones(self) -> Int[np.ndarray, "2 transitions"]:
        """Ids count from 1 through the transitions of each entry in turn."""
        table = [
            (pdfs[-1] if target == state else pdfs[0], phone)
            for phone, state, *pdfs in self.entries
            for target, _ in self.topology.states(phone)[state].transitions
        ]
        return np.array([(-1, -1), *table], np.int32).T


def read_transitions(reader: KaldiReader) -> Transitions:
    reader.expect("<TransitionModel>")
    reader.expect("<Topology>")
    topology = _binary_topology(reader) if reader.binary else _text_topology(reader)
    opening = reader.expect("<Triples>", "<Tuples>")
    width = 3 if opening == "<Triples>" else 4
    entries = [[reader.integer() for _ in range(width)] for _ in range(reader.integer())]
    reader.expect(opening.replace("<", "</"))
    reader.expect("<LogProbs>")
    log_probabilities = reader.read().ravel()
    reader.expect("</LogProbs>")
    reader.expect("</TransitionModel>")
    if any(not 0 <= state < len(topology.states(phone)) for phone, state, *_ in entries):
        reader.fail("damaged: a phone or state is not in the topology")
    count = sum(len(topology.states(phone)[state].transitions) for phone, state, *_ in entries)
    if len(log_probabilities) != 1 + count:
        reader.fail("damaged: the topology and the transition probabilities disagree")
    return Transitions(topology, entries, log_probabilities)


def _binary_topology(reader: KaldiReader) -> KaldiTopology:
    reader.take("<i4", reader.integer())  # the phones, which the next list also gives
    places = reader.take("<i4", reader.integer()).tolist()
    split = (count := reader.integer()) == -1  # self-loops have pdf classes of their own
    if split:
        count = reader.integer()

    def state() -> State:
        forward = reader.integer()
        self_loop = reader.integer() if split else forward
        transitions = [(reader.integer(), reader.real()) for _ in range(reader.integer())]
        return State(forward, self_loop, transitions)

    shapes = [[state() for _ in range(reader.integer())] for _ in range(count)]
    reader.expect("</Topology>")
    shape_of_phone = {phone: i for phone, i in enumerate(places) if 0 <= i < len(shapes)}
    return KaldiTopology(shapes, shape_of_phone)


def _text_topology(reader: KaldiReader) -> KaldiTopology:
    topology = KaldiTopology([], {})
    while reader.expect("<TopologyEntry>", "</Topology>") != "</Topology>":
        reader.expect("<ForPhones>")
        for phone in map(reader.parse_integer, iter(reader.token, "</ForPhones>")):
            if not 0 <= phone < MAX_CLASSES:
                reader.fail(f"damaged: phone {phone} is outside 0 to {MAX_CLASSES - 1}")
            topology.shape_of_phone[phone] = len(topology.shapes)
        states: list[State] = []
        while reader.expect("<State>", "</TopologyEntry>") == "<State>":
            reader.expect(str(len(states)))
            states.append(_text_state(reader))
        topology.shapes.append(states)
    return topology


def _text_state(reader: KaldiReader) -> State:
    fields = ("<PdfClass>", "<ForwardPdfClass>", "<SelfLoopPdfClass>", "<Transition>")
    forward, self_loop, transitions = _NO_CLASS, _NO_CLASS, []
    while (field := reader.expect(*fields, "</State>")) != "</State>":
        number = reader.integer()
        if field == "<Transition>":
            transitions.append((number, reader.real()))
        if field in ("<PdfClass>", "<ForwardPdfClass>"):
            forward = number
        if field in ("<PdfClass>", "<SelfLoopPdfClass>"):
            self_loop = number
    return State(forward, self_loop, transitions)


def transition_fields(transitions: Transitions, *, text: bool) -> Iterator[Field]:
    """What `read_transitions` reads, for `encode_fields`."""
    topology, entries, log_probabilities = transitions
    states = [state for shape in topology.shapes for state in shape]
    split = any(state.forward_class != state.self_loop_class for state in states)
    yield from ("<TransitionModel>", "\n", "<Topology>", "\n")
    yield from (_text_topology_fields if text else _binary_topology_fields)(topology, split)
    tag = "Tuples" if entries and len(entries[0]) == 4 else "Triples"
    yield from ("</Topology>", "\n", f"<{tag}>", len(entries), "\n")
    for entry in entries:
        yield from entry
        yield "\n"
    yield from (f"</{tag}>", "\n", "<LogProbs>", "\n", log_probabilities, "</LogProbs>", "\n")
    yield from ("</TransitionModel>", "\n")


def _binary_topology_fields(topology: KaldiTopology, split: bool) -> Iterator[Field]:
    phones = sorted(topology.shape_of_phone)
    places = [topology.shape_of_phone.get(phone, -1) for phone in range(max(phones, default=0) + 1)]
    for numbers in (phones, places):
        yield len(numbers)
        yield np.array(numbers, "<i4").tobytes()
    yield from (-1, len(topology.shapes)) if split else (len(topology.shapes),)
    for shape in topology.shapes:
        yield len(shape)
        for forward, self_loop, transitions in shape:
            yield from (forward, self_loop) if split else (forward,)
            yield len(transitions)
            for transition in transitions:
                yield from transition


def _text_topology_fields(topology: KaldiTopology, split: bool) -> Iterator[Field]:
    for place, shape in enumerate(topology.shapes):
        phones = sorted(phone for phone, at in topology.shape_of_phone.items() if at == place)
        yield from ("<TopologyEntry>", "\n", "<ForPhones>", "\n")
        yield from phones
        yield from ("\n", "</ForPhones>", "\n")
        for number, (forward, self_loop, transitions) in enumerate(shape):
            yield from ("<State>", number)
            if forward != _NO_CLASS and split:
                yield from ("<ForwardPdfClass>", forward, "<SelfLoopPdfClass>", self_loop)
            elif forward != _NO_CLASS:
                yield from ("<PdfClass>", forward)
            for transition in transitions:
                yield "<Transition>"
                yield from transition
            yield from ("</State>", "\n")
        yield from ("</TopologyEntry>", "\n")
