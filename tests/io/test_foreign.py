"""A valid file of another kind is named as that kind, wherever it is given."""

import bz2
import io
import lzma
import struct
import tarfile
import zipfile

import pytest

import jaxnorm
from jaxnorm.io.language.arpa import read_ngrams
from jaxnorm.io.language.lexicon import read_lexicon

FST = struct.pack("<ii", 2125659606, 6) + b"vector"


def tarred():
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        archive.addfile(tarfile.TarInfo("a.wav"))
    return file.getvalue()


def zipped(member):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(member, "x")
    return file.getvalue()


KINDS = {
    "OpenFst": FST,
    "lattices": b"utt1 " + FST,
    "KenLM": b"mmap lm http://kheafield.com/code format version 5\n\0",
    "Sphinx": b"Trie Language Model\3\0",
    "decision tree": b"\0BContextDependency \4\3\0\0\0",
    "background model": b"\0B<DiagGMM> <GCONSTS> ",
    "examples": b"utt1 \0B<Nnet3Eg> ",
    "master label": b'#!MLF!#\n"*/a.lab"\nYES\n.\n',
    "Praat": b'File type = "ooTextFile"\n',
    "LFS": b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n",
    "HDF5": b"\x89HDF\r\n\x1a\n\0",
    "PyTorch": zipped("archive/data.pkl"),
    "spreadsheet": zipped("[Content_Types].xml"),
    "compressed": bz2.compress(b"a b"),
    "unpack": lzma.compress(b"a b"),
    "tar file": tarred(),
    "M4A": b"\0\0\0\x20ftypM4A \0\0\0\0",
    "JSON": b'{"audio_filepath": "a.wav", "text": "yes"}\n',
}
READERS = [jaxnorm.read_features, jaxnorm.read_audio, jaxnorm.read_kaldi_model, jaxnorm.load]
READERS += [jaxnorm.read_utt2spk, jaxnorm.read_alignments, read_lexicon, read_ngrams]


@pytest.mark.parametrize("kind", KINDS)
def test_by_every_reader(tmp_path, kind):
    (path := tmp_path / "file").write_bytes(KINDS[kind])
    for reader in READERS:
        with pytest.raises(jaxnorm.InputError) as caught:
            reader(path)
        message = str(caught.value).replace(str(path), "")
        assert kind in message and "damaged" not in message


@pytest.mark.parametrize(
    ("name", "data", "reader", "message"),
    [
        ("a.raw", bytes(range(256)), jaxnorm.read_audio, "no header"),
        ("a.wav", b"a [ 1 2 ]\n", jaxnorm.read_audio, "Kaldi archive, not audio"),
        ("a.mdl", b"a [ 1 2 ]\n", jaxnorm.read_kaldi_model, "but a Kaldi archive"),
        ("a.mfc", struct.pack(">i13f", 13, *range(13)), jaxnorm.read_features, "Sphinx feature"),
        ("a.zip", zipped("a.wav"), jaxnorm.read_features, "unpack"),
        ("a.scp", b"a.scp\n", jaxnorm.read_features, "bare paths"),
        (
            "a.wav",
            b"RIFF(\0\0\0WAVEfmt "
            + struct.pack("<iHHiiHH", 16, 0x64, 1, 8000, 4000, 1, 4)
            + b"data\4\0\0\0abcd",
            jaxnorm.read_audio,
            "coding 0x64",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_by_the_reader_that_it_would_be_given_to(tmp_path, name, data, reader, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(jaxnorm.InputError, match=message):
        reader(tmp_path / name)
