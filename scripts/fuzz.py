"""Feed mutated files to every parser. Each must give a result or a clear error.

Any other exception, a stray warning, a hang or a large allocation is a failure, and the exit
status is then 1. The same seed gives the same files.
"""

import argparse
import random
import re
import signal
import sys
import tempfile
import tracemalloc
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import chdir
from pathlib import Path
from typing import NoReturn

from fuzz_samples import FRAMES, samples

from jaxnorm.corpus.utterances import load_utterances
from jaxnorm.drivers.stream_transforms import read_transforms
from jaxnorm.errors import DataWarning, InputError
from jaxnorm.io.formats.cmvn import mean_and_deviation, warn_if_degenerate
from jaxnorm.io.language.arpa import NgramModel, Ngrams, read_ngrams
from jaxnorm.io.language.lexicon import read_lexicon
from jaxnorm.io.stored.store import load_tree, save_tree
from jaxnorm.io.tables.reading import open_matrices, read_features
from jaxnorm.io.trained.alignments import read_alignment, read_posteriors
from jaxnorm.io.trained.cmvn_files import read_cmvn
from jaxnorm.io.trained.kaldi_model import read_kaldi_model
from jaxnorm.search.grammar import Grammar

_MOST_BYTES = 2**26
_MOST_SECONDS = 5
_EXTREMES = (b"\xff\xff\xff\x7f", b"\x7f\xff\xff\xff", b"\0\0\0\x80", b"\xff" * 4, b"\0\0\0\1")
_EXTREMES += (b"\0\0\1\0", bytes(4), b"\0\0\xc0\x7f")
_WORDS = (b"-1", b"0", b"2147483648", b"9" * 5000, b"1e999", b"1e308", b"nan", b"", b"[", b"\n")


def read_alignments(name: str) -> None:
    with open_matrices(name) as collection:
        for key in collection.keys:
            read_alignment(collection, key, range(10))


def read_statistics(name: str) -> None:
    for key, statistics in read_cmvn(name)[0].items():
        mean_and_deviation(statistics, key)
        warn_if_degenerate(statistics, key, variances=True)


def read_grammar(name: str) -> None:
    grammar = Grammar(read_ngrams(name), ["a", "b"])
    grammar.end(grammar.step(grammar.start, 0)[1])
    grammar.bigram.score(0, 1)


def read_sound(name: str) -> None:
    for utterance in load_utterances(name):
        utterance.audio.read(8000)


PARSERS: dict[str, Callable[[str], object]] = {
    **dict.fromkeys(("archive", "text-archive", "gzip", "matrix", "scp"), read_features),
    **dict.fromkeys(("htk", "compressed-htk", "npy", "npz"), read_features),
    **dict.fromkeys(("model", "text-model"), read_kaldi_model),
    **dict.fromkeys(("wav", "unfinished-wav", "aiff", "flac", "sphere"), read_sound),
    **dict.fromkeys(("waves", "waves.scp"), read_sound),
    **dict.fromkeys(
        ("wav.scp", "segments", "utt2spk", "spk2warp", "text"), lambda _: read_sound(".")
    ),
    "alignments": read_alignments,
    **dict.fromkeys(("posteriors", "text-posteriors"), read_posteriors),
    **dict.fromkeys(("cmvn", "json-cmvn", "npz-cmvn"), read_statistics),
    "transform": read_transforms,
    **dict.fromkeys(("lexicon", "column-lexicon"), read_lexicon),
    "arpa": read_grammar,
    "stored": lambda name: load_tree(name, types=[NgramModel, Ngrams]),
}


def mutate(original: bytes, rng: random.Random) -> bytes:
    data = bytearray(original)
    for _ in range(rng.choice([1, 1, 2, 4])):
        # Headers hold the sizes, so half of the changes fall there.
        at = rng.randrange(1 + min(len(data), rng.choice([64, len(data)])))
        span = slice(at, at + rng.randint(1, 16))
        numbers = list(re.finditer(rb"[-\d.]+", bytes(data)))
        match rng.randrange(7):
            case 0:
                data[at : at + 1] = rng.randbytes(1)
            case 1 if at < len(data):
                data[at] ^= 1 << rng.randrange(8)
            case 2:
                data[at : at + 4] = rng.choice(_EXTREMES)
            case 3:
                del data[span]
            case 4:
                data[span] *= 2
            case 5 if numbers:
                data[slice(*rng.choice(numbers).span())] = rng.choice(_WORDS)
            case _:
                del data[at:]
    return bytes(data)


def attempt(name: str) -> str:
    """The word "read" or "refused", or else what went wrong."""
    tracemalloc.reset_peak()
    signal.setitimer(signal.ITIMER_PROF, _MOST_SECONDS)
    try:
        PARSERS[name](name)
        outcome = "read"
    except InputError as error:
        clear = str(error).count("\n") < 2 and len(str(error)) < 700
        outcome = "refused" if clear else f"a long message: {str(error)[:80]!r}"
    except Exception as error:
        outcome = f"{type(error).__name__}: {str(error)[:120]}"
    signal.setitimer(signal.ITIMER_PROF, 0)
    peak = tracemalloc.get_traced_memory()[1]
    return outcome if peak <= _MOST_BYTES else f"allocated {peak} bytes"


def fuzz(name: str, count: int, seed: int, keep: Path | None) -> Counter[str]:
    path, rng, outcomes = Path(name), random.Random(f"{seed} {name}"), Counter[str]()
    original = path.read_bytes()
    if (outcome := attempt(name)) != "read":
        return Counter({f"the sample itself: {outcome}": 1})
    for number in range(count):
        path.write_bytes(data := mutate(original, rng))
        outcomes[outcome := attempt(name)] += 1
        if keep and outcome not in ("read", "refused"):
            keep.mkdir(parents=True, exist_ok=True)
            (keep / f"{name}-{number}").write_bytes(data)
    path.write_bytes(original)
    return outcomes


def hang(*_: object) -> NoReturn:
    raise AssertionError(f"no answer in {_MOST_SECONDS} s of CPU time")  # which no parser catches


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parsers", nargs="*", metavar="PARSER", help=", ".join(PARSERS))
    parser.add_argument("--count", type=int, default=10_000, help="mutations for each parser")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, help="a folder for the files that fail")
    args = parser.parse_args()
    if unknown := set(args.parsers) - set(PARSERS):
        parser.error(f"no parser {min(unknown)!r}")
    keep, failed = args.keep and args.keep.absolute(), False
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", DataWarning)
    signal.signal(signal.SIGPROF, hang)
    tracemalloc.start()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for name, data in samples().items():
            Path(name).write_bytes(data)
        save_tree("stored", (read_ngrams("arpa"), FRAMES), kind="sample")
        for name in args.parsers or PARSERS:
            outcomes = fuzz(name, args.count, args.seed, keep)
            print(
                f"{name:16}{outcomes.pop('read', 0):6} read{outcomes.pop('refused', 0):6} refused"
            )
            for outcome, times in outcomes.items():
                print(f"  FAILED {times} times: {outcome}")
            failed |= bool(outcomes)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
