"""Valid files of kinds that jaxnorm does not read, each with what to do about it."""

import re
from typing import NamedTuple

from jaxnorm.errors import InputError

_ARPA = "give the ARPA file that it was made from"
_GMM = "give a GMM system's final.mdl"
_WAVE = "convert it first, as with: ffmpeg -i IN OUT.wav"
_NUMPY = "save its matrices with numpy.savez"
_UNPACK = "unpack it first; only gzip is undone"
_KEY = rb"\s*[^\s\0]+ "
_FST = rb"\xd6\xfd\xb2\x7e"


class _Kind(NamedTuple):
    opening: bytes
    name: str
    remedy: str


# The first that matches is the one, so the general come after the particular.
_KINDS = (
    _Kind(_FST, "an OpenFst graph", "give a lexicon as text and a language model as ARPA"),
    _Kind(rb"mmap lm http", "a binary KenLM model", _ARPA),
    _Kind(rb"SRILM_BINARY_NGRAM", "a binary SRILM model", _ARPA),
    _Kind(rb"Q?blmt|\s*[iq]ARPA\s", "an IRSTLM model", "convert it with compile-lm --text=yes"),
    _Kind(
        rb"Trie Language Model|.{4}Darpa Trigram LM",
        "a binary Sphinx language model",
        "convert it with sphinx_lm_convert -ofmt arpa",
    ),
    _Kind(rb"\0B<ConstArpaLm>", "a Kaldi ConstArpaLm", _ARPA),
    _Kind(rb"(\0B)?ContextDependency ", "a Kaldi decision tree", _GMM),
    _Kind(rb"(\0B)?<(Diag|Full)GMM>", "a Kaldi background model, with no transitions", _GMM),
    _Kind(rb"<Nnet>.*<AddShift>", "CMVN as a Kaldi network", "give the statistics behind it"),
    _Kind(rb"(\0B)?<Nnet3?>", "a Kaldi neural network", _GMM),
    _Kind(
        rb"\0B<(?!TransitionModel>)\w+> ",
        "a Kaldi object other than a matrix or a GMM model",
        "only those are read",
    ),
    _Kind(
        _KEY + rb"((\0B)?" + _FST + rb"|\r?\n\d+\t\d+\t\d)",
        "an archive of Kaldi lattices or graphs",
        "make alignments with lattice-best-path, or posteriors with lattice-to-post",
    ),
    _Kind(_KEY + rb"\0BSM ", "an archive of sparse matrices", "give dense ones"),
    _Kind(_KEY + rb"\0B<\w+> ", "an archive of Kaldi examples or models", "give the features"),
    _Kind(_KEY + rb"(AUDIO|NPY|PKL)\W", "an archive in kaldiio's own form", "write it as Kaldi's"),
    _Kind(rb"#!MLF!#", "an HTK master label file", "give lines of KEY WORD WORD..."),
    _Kind(rb'~o\s*<|~[hv] "', "an HTK model", _GMM),
    _Kind(rb"<CEPSNORM>", "HTK's cepstral statistics", "make Kaldi's with --save-cmvn"),
    _Kind(rb"VERSION=1\.\d\s", "an HTK lattice or word network", "give an ARPA model"),
    _Kind(rb"#JSGF ", "a JSGF grammar", "give an ARPA model"),
    _Kind(rb'File type = "ooText|ooBinaryFile', "a Praat file", "give lines of KEY WORD WORD..."),
    _Kind(rb"version https://git-lfs", "a Git LFS pointer", "get its content with git lfs pull"),
    _Kind(rb"\x89HDF\r\n", "an HDF5 file", _NUMPY),
    _Kind(rb"MATLAB \d\.\d MAT", "a MATLAB file", _NUMPY),
    _Kind(rb"PAR1\x15|ARROW1\0", "a Parquet or Arrow table", _NUMPY),
    _Kind(
        rb"PK\x03\x04.{26}[^\0]{0,200}data\.pkl", "a PyTorch pickle, which is never loaded", _NUMPY
    ),
    _Kind(
        rb"PK\x03\x04.{26}(\[Content_Types|_rels/|docProps/|xl/|mimetype)",
        "a spreadsheet or document",
        "save it as plain text",
    ),
    _Kind(rb"\{\\rtf", "a rich text document", "save it as plain text"),
    _Kind(rb"BZh\d1AY|\xfd7zXZ\0|\x28\xb5\x2f\xfd|7z\xbc\xaf", "a compressed file", _UNPACK),
    _Kind(rb".{257}ustar[\0 ]", "a tar file", _UNPACK),
    _Kind(rb"\0.{3}ftyp", "an MP4 or M4A recording", _WAVE),
    _Kind(rb"\x1a\x45\xdf\xa3", "a WebM or Matroska recording", _WAVE),
    _Kind(rb"\x30\x26\xb2\x75", "a Windows Media recording", _WAVE),
    _Kind(rb"RIFF.{4}AVI ", "an AVI video", _WAVE),
    _Kind(rb"#!AMR", "an AMR recording", _WAVE),
    _Kind(rb"\xff[\xf1\xf9].{0,64}\0", "an AAC recording", _WAVE),
    _Kind(rb"ajkg[\x01-\x03]", "a shorten recording", _WAVE),
    _Kind(rb"wvpk.{3}\0|MAC .\x0f", "a WavPack or Monkey's Audio recording", _WAVE),
    _Kind(
        rb'\s*\[?\s*\{\s*"[^"\n]+"\s*:',
        "JSON, such as a manifest",
        "give Kaldi's tables of KEY VALUE lines, as lhotse kaldi export writes them",
    ),
)
_ANY = re.compile(b"|".join(b"(?P<k%d>%s)" % (i, k.opening) for i, k in enumerate(_KINDS)), re.S)


def refuse_foreign(head: bytes, name: str) -> None:
    """Raise `InputError` if a file that starts with `head` is of one of these kinds."""
    if found := _ANY.match(head):
        kind = _KINDS[int(str(found.lastgroup)[1:])]
        raise InputError(f"{name} is {kind.name}, which is not read here; {kind.remedy}")
