"""Kaldi's GMM acoustic models (final.mdl), binary and text."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxnorm.errors import InputError, quoted
from jaxnorm.gmm.diagonal import Gmm
from jaxnorm.io.formats import as_plain_text
from jaxnorm.io.kaldi import KaldiReader
from jaxnorm.io.limits import MAX_VALUES
from jaxnorm.io.streams import PathLike, open_input, peek, shown

# For each phone and each of its states, the states that its transitions lead to.
Topology = dict[int, list[list[int]]]


class KaldiModel(NamedTuple):
    """A Kaldi acoustic model: its mixtures, and what each transition id stands for.

    Attributes:
        gmm: a state for each pdf, padded to one number of components with weights of 0.
        pdf_of_transition: each transition id's pdf. Id 0 is unused, and has -1.
        phone_of_transition: each transition id's phone, likewise.
    """

    gmm: Gmm
    pdf_of_transition: Int[np.ndarray, " transitions"]
    phone_of_transition: Int[np.ndarray, " transitions"]


def read_kaldi_model(path: PathLike, *, allow_commands: bool = False) -> KaldiModel:
    """A Kaldi model with diagonal GMMs, such as final.mdl, binary or text.

    Args:
        path: the file, which may be gzipped, or a command that ends in "|".
        allow_commands: whether to run such a command.

    Returns:
        A `KaldiModel` of NumPy arrays.

    Examples:
        >>> from pathlib import Path
        >>> from jaxnorm import read_kaldi_model
        >>> _ = Path("final.mdl").write_text(
        ...     "<TransitionModel> <Topology> <TopologyEntry> <ForPhones> 1 </ForPhones> "
        ...     "<State> 0 <PdfClass> 0 <Transition> 0 0.5 <Transition> 1 0.5 </State> "
        ...     "<State> 1 </State> </TopologyEntry> </Topology> <Triples> 1 1 0 0 </Triples> "
        ...     "<LogProbs> [ 0 -0.7 -0.7 ] </LogProbs> </TransitionModel> "
        ...     "<DIMENSION> 2 <NUMPDFS> 1 <DiagGMM> <WEIGHTS> [ 1 ] "
        ...     "<MEANS_INVVARS> [ 2 4 ] <INV_VARS> [ 2 1 ] </DiagGMM>"
        ... )
        >>> model = read_kaldi_model("final.mdl")
        >>> print(model.gmm.means, model.pdf_of_transition)
        [[[1. 4.]]] [-1  0  0]
    """
    name = shown(path)
    with as_plain_text(open_input(path, allow_commands=allow_commands), name) as stream:
        if b"<TransitionModel>" not in peek(stream, 256):
            raise InputError(f"{name}: not a Kaldi GMM model; expected a file such as final.mdl")
        reader = KaldiReader(stream, name)
        reader.begin()
        pdfs, phones = _read_transitions(reader)
        gmm = _read_mixtures(reader)
    if not np.all((pdfs[1:] >= 0) & (pdfs[1:] < len(gmm.weights))):
        raise InputError(f"{name}: damaged: its transitions name pdfs that it does not have")
    return KaldiModel(gmm, pdfs, phones)


def _read_transitions(reader: KaldiReader) -> tuple[np.ndarray, np.ndarray]:
    """Ids count from 1 through the transitions of each (phone, state, pdf) in turn."""
    reader.expect("<TransitionModel>")
    reader.expect("<Topology>")
    topology = _binary_topology(reader) if reader.binary else _text_topology(reader)
    opening = reader.expect("<Triples>", "<Tuples>")
    width = 3 if opening == "<Triples>" else 4  # a fourth entry is the self-loop's own pdf
    entries = [[reader.integer() for _ in range(width)] for _ in range(reader.integer())]
    reader.expect(opening.replace("<", "</"))
    reader.expect("<LogProbs>")
    count = reader.read().size
    reader.expect("</LogProbs>")
    reader.expect("</TransitionModel>")
    if any(not 0 <= state < len(topology.get(phone, ())) for phone, state, *_ in entries):
        reader.fail("damaged: a phone or state is not in the topology")
    if count != 1 + sum(len(topology[phone][state]) for phone, state, *_ in entries):
        reader.fail("damaged: the topology and the transition probabilities disagree")
    table = [
        (pdfs[-1] if target == state else pdfs[0], phone)
        for phone, state, *pdfs in entries
        for target in topology[phone][state]
    ]
    pdfs, phones = np.array([(-1, -1), *table], np.int32).T
    return pdfs, phones


def _binary_topology(reader: KaldiReader) -> Topology:
    reader.take("<i4", reader.integer())  # the phones, which the next list also gives
    entry_of_phone = reader.take("<i4", reader.integer()).tolist()
    count, classes = reader.integer(), 1
    if count == -1:  # self-loops have pdf classes of their own
        count, classes = reader.integer(), 2

    def transition() -> int:
        target = reader.integer()
        reader.skip_real()
        return target

    def state() -> list[int]:
        for _ in range(classes):
            reader.integer()
        return [transition() for _ in range(reader.integer())]

    entries = [[state() for _ in range(reader.integer())] for _ in range(count)]
    reader.expect("</Topology>")
    return {phone: entries[i] for phone, i in enumerate(entry_of_phone) if 0 <= i < len(entries)}


def _text_topology(reader: KaldiReader) -> Topology:
    topology: Topology = {}
    fields = ("<PdfClass>", "<ForwardPdfClass>", "<SelfLoopPdfClass>", "<Transition>")
    while reader.expect("<TopologyEntry>", "</Topology>") != "</Topology>":
        reader.expect("<ForPhones>")
        states: list[list[int]] = []
        for phone in iter(reader.token, "</ForPhones>"):
            topology[reader.parse_integer(phone)] = states
        while reader.expect("<State>", "</TopologyEntry>") == "<State>":
            reader.expect(str(len(states)))
            states.append([])
            while (field := reader.expect(*fields, "</State>")) != "</State>":
                number = reader.integer()
                if field == "<Transition>":
                    states[-1].append(number)
                    reader.skip_real()
    return topology


def _read_mixtures(reader: KaldiReader) -> Gmm:
    if (found := reader.token()) != "<DIMENSION>":
        reader.fail(f"expected diagonal GMMs, found {quoted(found)}", "give a GMM system's model")
    dims = reader.integer()
    reader.expect("<NUMPDFS>")
    mixtures = [_read_mixture(reader, pdf, dims) for pdf in range(reader.integer())]
    shape = (len(mixtures), max((len(mixture[0]) for mixture in mixtures), default=0), dims)
    if not 0 < shape[0] * shape[1] * dims <= MAX_VALUES:
        reader.fail(f"{shape} pdfs, Gaussians and dimensions", f"the limit is {MAX_VALUES} values")
    padded = (np.zeros(shape[:2], "f"), np.zeros(shape, "f"), np.ones(shape, "f"))
    for pdf, mixture in enumerate(mixtures):
        for into, values in zip(padded, mixture, strict=True):
            into[pdf, : len(values)] = values
    return Gmm(*padded)  # type: ignore[arg-type]


def _read_mixture(reader: KaldiReader, pdf: int, dims: int) -> tuple[np.ndarray, ...]:
    """Weights, means and variances. The file has mean / variance and 1 / variance."""
    reader.expect("<DiagGMM>")
    if reader.expect("<GCONSTS>", "<WEIGHTS>") == "<GCONSTS>":
        reader.skip()
        reader.expect("<WEIGHTS>")
    weights = reader.read().ravel()
    reader.expect("<MEANS_INVVARS>")
    scaled_means = reader.read()
    reader.expect("<INV_VARS>")
    precisions = reader.read()
    reader.expect("</DiagGMM>")
    if not scaled_means.shape == precisions.shape == (len(weights), dims):
        reader.fail(f"damaged: pdf {pdf} is not {len(weights)} Gaussians of {dims} dimensions")
    with np.errstate(all="ignore"):
        mixture = tuple(x.astype("f") for x in (weights, scaled_means / precisions, 1 / precisions))
    finite = all(np.isfinite(values).all() for values in mixture)
    if not (finite and (mixture[2] > 0).all() and (weights >= 0).all() and weights.any()):
        reader.fail(f"pdf {pdf} has a weight, mean or variance that is out of range")
    return mixture
