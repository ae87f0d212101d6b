"""Small valid files of each format, packed by hand so that they owe nothing to our writers."""

import gzip
import io
import struct
from collections.abc import Sequence

import numpy as np
import soundfile

FRAMES = np.random.default_rng(0).normal(size=(9, 3)).astype(np.float32)


def sized(*values: float) -> bytes:
    """Kaldi's binary numbers."""
    return b"".join(struct.pack("<bi" if isinstance(v, int) else "<bf", 4, v) for v in values)


def kaldi_array(values: np.ndarray, *, text: bool = False) -> bytes:
    if text:
        rows = "\n".join(" ".join(map(str, row)) for row in np.atleast_2d(values).tolist())
        return f" [\n{rows} ]\n".encode()
    form = ("D" if values.dtype == np.float64 else "F") + "VM"[values.ndim - 1]
    return f"{form} ".encode() + sized(*values.shape) + values.tobytes()


def kaldi_archive() -> bytes:
    """Float, double, text and the three compressed forms."""
    span, codes = struct.pack("<ffii", -1, 2, 9, 3), np.random.default_rng(0).bytes(54)
    quartiles = np.tile([0, 20000, 40000, 65535], 3).astype("<u2").tobytes()
    objects = [kaldi_array(FRAMES), kaldi_array(FRAMES.astype(float))]
    objects += [b"CM " + span + quartiles + codes[:27], b"CM2 " + span + codes]
    objects += [b"CM3 " + span + codes[:27]]
    binary = b"".join(b"u%d \0B%s" % pair for pair in enumerate(objects))
    return binary + b"t " + kaldi_array(FRAMES, text=True)


def kaldi_model(means: np.ndarray, variances: np.ndarray, *, text: bool, split: bool) -> bytes:
    """One-state phones, 1 and up, each with a self-loop and then an exit.

    Phone p has pdf p - 1 or, if `split`, pdf 2p - 2 on its exit and 2p - 1 on its self-loop.
    """

    def numbers(*values: float) -> bytes:
        return "".join(f"{value} " for value in values).encode() if text else sized(*values)

    def integers(values: Sequence[int]) -> bytes:
        return sized(len(values)) + np.array(values, "<i4").tobytes()

    pdfs, components, dims = means.shape
    phones = range(1, pdfs // (1 + split) + 1)
    if text:
        classes = b"<ForwardPdfClass> 0 <SelfLoopPdfClass> 1" if split else b"<PdfClass> 0"
        topology = b"<TopologyEntry> <ForPhones> " + numbers(*phones) + b"</ForPhones> <State> 0 "
        topology += classes + b" <Transition> 0 0.5 <Transition> 1 0.5 </State>\n"
        topology += b"<State> 1 </State> </TopologyEntry>\n"
    else:
        topology = integers(phones) + integers([-1] + [0] * len(phones)) + sized(*[-1] * split)
        topology += sized(1, 2, *range(1 + split), 2, 0, 0.5, 1, 0.5, *[-1] * (1 + split), 0)
    tag = b"Tuples> " if split else b"Triples> "
    parts = [b"" if text else b"\0B", b"<TransitionModel> <Topology> ", topology, b"</Topology> <"]
    parts += [tag, numbers(len(phones))]
    parts += [numbers(p, 0, *([2 * p - 2, 2 * p - 1] if split else [p - 1])) for p in phones]
    parts += [
        b"</",
        tag,
        b"<LogProbs> ",
        kaldi_array(np.zeros(1 + 2 * len(phones), "f"), text=text),
    ]
    parts += [b"</LogProbs> </TransitionModel> <DIMENSION> ", numbers(dims)]
    parts += [b"<NUMPDFS> ", numbers(pdfs)]
    for mean, variance in zip(means, variances, strict=True):
        weights = np.full(components, 1 / components)
        fields = {b"<DiagGMM> <GCONSTS> ": 0 * weights, b"<WEIGHTS> ": weights}
        fields |= {b"<MEANS_INVVARS> ": mean / variance, b"<INV_VARS> ": 1 / variance}
        parts += [name + kaldi_array(x.astype("f"), text=text) for name, x in fields.items()]
        parts += [b"</DiagGMM> "]
    return b"".join(parts)


def htk(x: np.ndarray, order: str, *, compressed: bool, checksum: bool, kind: int = 6) -> bytes:
    """With a period of 5 ms."""
    data = x.astype(f"{order}f4").tobytes()
    if compressed:
        high, low = x.max(axis=0), x.min(axis=0)
        scale, offset = 2 * 32767 / (high - low), (high + low) * 32767 / (high - low)
        data = np.array([scale, offset], f"{order}f4").tobytes()
        data += np.round(scale * x - offset).astype(f"{order}i2").tobytes()
    kind |= 0o2000 * compressed | 0o10000 * checksum
    sizes = (len(x) + 4 * compressed, 50000, x.shape[1] * (2 if compressed else 4))
    return struct.pack(f"{order}iihH", *sizes, kind) + data + b"\x12\x34" * checksum


def audio(form: str) -> bytes:
    file = io.BytesIO()
    soundfile.write(file, np.sin(np.arange(400)) / 2, 8000, format=form)
    return file.getvalue()


def named_statistics() -> bytes:
    np.savez(file := io.BytesIO(), count=10, sum=[40, -10], sum_square=[200, 50])
    return file.getvalue()


def numpy_file(*, zipped: bool) -> bytes:
    file = io.BytesIO()
    np.savez_compressed(file, a=FRAMES, b=FRAMES.T) if zipped else np.save(file, FRAMES)
    return file.getvalue()


def samples() -> dict[str, bytes]:
    """By file name. The lists point to "archive" and "wav" among these."""
    means = np.random.default_rng(0).normal(size=(4, 2, 3))
    return {
        "archive": kaldi_archive(),
        "text-archive": b"a " + kaldi_array(FRAMES, text=True) + b"b  [ ]\n",
        "gzip": gzip.compress(kaldi_archive(), mtime=0),
        "matrix": b"\0B" + kaldi_array(FRAMES),
        "scp": b"a archive:3\nb archive:3[2:5]\nc archive:3[:,1:2]\nd matrix\n",
        "alignments": b"a \0B" + sized(4, 1, 1, 2, 3) + b"b 1 2 3\nc [ 4 5 ]\n",
        "posteriors": b"a \0B%sb \0B%s"
        % (sized(3, 1, 4, 1.0, 0, 2, 4, 0.25, 7, 0.75), sized(1, 1, 2, 1.0)),
        "text-posteriors": b"a [ 4 1 ] [ ] [ 4 0.25 7 7.5e-01 ] \nb [ 2 1 ] \nc [ 3 1 ] [ 5 1 ] \n",
        "cmvn": b"s \0B" + kaldi_array(np.array([[1.0, 2.0, 4.0], [3.0, 9.0, 0.0]])),
        "model": kaldi_model(means, np.exp(means), text=False, split=False),
        "text-model": kaldi_model(means, np.exp(means), text=True, split=True),
        "htk": htk(FRAMES, "<", compressed=False, checksum=False),
        "compressed-htk": htk(FRAMES, ">", compressed=True, checksum=True),
        "npy": numpy_file(zipped=False),
        "npz": numpy_file(zipped=True),
        "wav": audio("WAV"),
        "unfinished-wav": audio("WAV")[:40] + bytes(4) + audio("WAV")[44:],
        "aiff": audio("AIFF"),
        "waves": b"a %sb %s" % (audio("WAV"), audio("WAV")),
        "waves.scp": b"a waves:2\nb waves:848\n",
        "spk2warp": "José 0.9\ns2 1.1\n".encode(),
        "text": "a <s> YES [door slam]\nb 10\xa0000\n".encode(),
        "json-cmvn": b'{"mean_stat": [40.0, -10.0], "var_stat": [200.0, 50.0], "frame_num": 10}',
        "npz-cmvn": named_statistics(),
        "transform": b"s \0B" + kaldi_array(FRAMES[:2]),
        "column-lexicon": b"GO\t0.99\t0.21\t1\t0.97\tG OW\nNO\t[no]\t1.0 N 2 #1\n",
        "flac": audio("FLAC"),
        "sphere": audio("NIST"),
        "wav.scp": b"r wav\n",
        "segments": b"a r 0 0.02\nb r 0.01 -1 0\n",
        "utt2spk": "a José\nb s2\n".encode("utf-16"),
        "lexicon": b";;; note\nA AH\nA(2) EY # stressed\nBE B IY\n",
        "arpa": b"\\data\\\nngram 1=4\nngram 2=2\nngram 3=2\n\n"
        b"\\1-grams:\n-99 <s> -0.2\n-0.5 a -0.1\n-0.5 b\n-0.5 </s>\n\n"
        b"\\2-grams:\n-0.1\t<s> a\t-0.4\n-0.2 a </s>\n\n"
        b"\\3-grams:\n-0.1 <s> a b\n-0.3 b a </s>\n\\end\\\n",
    }
