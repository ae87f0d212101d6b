"""Describe a file, folder or corpus, reading all of it so that every fault shows."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from jaxnorm.corpus.loading import is_corpus, load_corpus
from jaxnorm.errors import quoted, shortened, some, warn
from jaxnorm.io.constant_columns import Ranges
from jaxnorm.io.files.problems import problem, survivable
from jaxnorm.io.files.streams import PathLike, exists, head_of, locate, names_a_program
from jaxnorm.io.files.text import read_lines, read_table, split_fields
from jaxnorm.io.formats.audio import AudioSource
from jaxnorm.io.formats.cmvn import mean_and_deviation, warn_if_degenerate
from jaxnorm.io.formats.detection import Format, identify
from jaxnorm.io.formats.kaldi_posteriors import Posteriors
from jaxnorm.io.language.arpa import read_ngrams
from jaxnorm.io.language.lexicon import read_lexicon
from jaxnorm.io.stored.store import outline_tree
from jaxnorm.io.tables.directories import (
    find_speakers,
    read_frame_shift,
    read_utt2spk,
    read_warps,
    require_keys,
    warn_of_unused,
)
from jaxnorm.io.tables.reading import Collection, open_collection
from jaxnorm.io.tables.recordings import Recordings
from jaxnorm.io.trained.cmvn_files import named_statistics, read_cmvn
from jaxnorm.progress import Advance

Facts = Iterator[tuple[str, str]]

_MOST_ENTRIES = 12


def describe(
    source: PathLike, *, utt2spk: PathLike | None, allow_commands: bool, advance: Advance
) -> Facts:
    """Pairs of a label and a value. Run it within `collect_problems` to go on past faults."""
    path = Path(source)
    regular = source != "-" and exists(path) and path.is_file()
    found = identify(head_of(path), path.stat().st_size) if regular else None
    if exists(path) and is_corpus(path):
        yield from _corpus(path, allow_commands, advance)
    elif found in (Format.TEXT, Format.ARK, Format.NPZ) and named_statistics(path):
        yield from _statistics(path)
    elif found is Format.STORED:
        kind, tree = outline_tree(path)
        yield "format", f"{kind} saved by jaxnorm"
        yield from _tree("content", tree)
    elif found is Format.MODEL:
        yield from _model(path)
    elif found is Format.TEXT and not _is_listing(path):
        yield from _text(path)
    else:
        with open_collection(source, allow_commands=allow_commands) as collection:
            yield "format", collection.format.value
            yield "keys", f"{len(collection.keys)} ({some(collection.keys, 3)})"
            if not collection.keys:
                problem(f"{collection.name} has no usable entries")
            speakers = None
            with survivable():
                speakers = find_speakers(
                    collection.keys, collection.folder, utt2spk, allow_commands=allow_commands
                )
                if speakers:
                    yield "speakers", str(len(set(speakers.values())))
            contents = _posteriors if _has_posteriors(collection) else _matrices
            yield from contents(collection, advance)
            audio = collection.audio
            if collection.format is Format.DATA:
                _check_tables(path, collection.keys, speakers or {})
                if collection.loaders and (path / "wav.scp").exists():
                    audio = Recordings(allow_commands=allow_commands).of_directory(path)
                    warn_of_unused(audio, collection.keys, path / "wav.scp")
            if audio:
                yield "audio", _audio(audio, advance)


def _corpus(path: Path, allow_commands: bool, advance: Advance) -> Facts:
    corpus = load_corpus(path, allow_commands=allow_commands)
    if given := corpus.given:
        yield "format", f"corpus of {given.dims} features every {given.frame_shift_ms:g} ms"
    else:
        yield "format", f"corpus at {corpus.sample_rate} Hz"
    for name, items in corpus.sets.items():
        if items:
            speakers = len({item.speaker for item in items})
            words = sum(len(item.words or ()) for item in items)
            counted = f"{len(items)} utterances, {speakers} speakers, {words} words"
            if not given:
                counted += f", {_audio({item.key: item.audio for item in items}, advance)}"
            yield name, counted
    model = corpus.language_model
    yield "lexicon", f"{len(corpus.lexicon)} words" if corpus.lexicon else "none: whole-word models"
    yield "language model", f"{len(model.words)} words" if model else "none: a word loop"
    if corpus.train:
        from jaxnorm.experiments.rehearsal import rehearse  # the other formats do without JAX

        rehearse(corpus)


def _audio(audio: Mapping[str, AudioSource], advance: Advance) -> str:
    seconds, rates, silent, gated = 0.0, set[int](), [], []
    for key, source in audio.items():
        with survivable():
            samples = source.read(rate := source.native_rate())
            seconds, rates = seconds + len(samples) / rate, rates | {rate}
            block = rate // 20
            blocks = samples[: len(samples) // block * block].reshape(-1, block)
            if not samples.any():
                silent.append(key)
            elif not np.ptp(blocks, axis=1).all():
                gated.append(key)
        advance()
    if silent:
        warn(f"empty or wholly silent audio: {some(silent)}")
    if gated:
        warn(f"stretches of digital silence, from which nothing is learned: {some(gated)}")
    duration = f"{seconds / 60:.1f} minutes" if seconds >= 120 else f"{seconds:.2f} s"
    return f"{duration} at {', '.join(map(str, sorted(rates))) or '?'} Hz"


def _matrices(collection: Collection, advance: Advance) -> Facts:
    lengths: dict[str, int] = {}
    widths: dict[str, int] = {}
    types, low, high, ranges = set(), np.inf, -np.inf, defaultdict[int, Ranges](Ranges)
    for key, load in collection.loaders.items():
        with survivable():
            array = load()
            if isinstance(array, Posteriors) or array.ndim == 2 or array.dtype.kind == "f":
                array = collection.finite_matrix(key)
            lengths[key] = len(array)
            if array.size:
                widths[key] = array[0].size
                ranges[widths[key]].add(array.reshape(len(array), -1))
                types.add(str(array.dtype))
                low, high = min(low, array.min()), max(high, array.max())
        advance()
    if empty := [key for key in lengths if key not in widths]:
        warn(f"no frames: {some(empty)}")
    if not widths:
        return
    usual = Counter(widths.values()).most_common(1)[0][0]
    for key, width in widths.items():
        if width != usual:
            problem(
                f"{collection.name}: {quoted(key)} has {width} dimensions, but most have {usual}"
            )
    if ranges[usual].constant and usual > 1 and max(lengths.values()) > 2:  # no CMVN statistics
        warn(ranges[usual].complaint)
    shortest, longest = min(lengths.values()), max(lengths.values())
    yield "frames", f"{sum(lengths.values())} ({shortest} to {longest} for a key)"
    yield "dimensions", str(usual)
    yield "values", f"{', '.join(sorted(types))} from {low:g} to {high:g}"
    if collection.htk:
        yield "HTK kind", some(sorted(set(map(str, collection.htk.values()))))


def _has_posteriors(collection: Collection) -> bool:
    """Entries of one frame, or of empty frames, could be anything; the first other one decides."""
    for load in collection.loaders.values():
        with survivable():
            if isinstance(entry := load(), Posteriors):
                return True
            if len(entry) > 1 and entry.any():
                return False
    return False


def _posteriors(collection: Collection, advance: Advance) -> Facts:
    from jaxnorm.io.trained.alignments import read_posterior  # the other formats do without JAX

    lengths, entries, weight, ids = [], 0, 0.0, set[int]()
    for key in collection.keys:
        with survivable():
            posteriors = read_posterior(collection, key, remedy="the file is damaged")
            lengths.append(posteriors.length)
            entries += len(posteriors.ids)
            weight += posteriors.weights.sum(dtype=float)
            ids.update(posteriors.ids.tolist())
        advance()
    if ids:
        frames = sum(lengths)
        yield "frames", f"{frames} ({min(lengths)} to {max(lengths)} for a key)"
        yield "posteriors", f"{entries}, or {entries / frames:.2f} a frame"
        yield "weight", f"{weight / frames:.4g} a frame"
        yield "ids", f"{len(ids)} from {min(ids)} to {max(ids)}"


def _check_tables(folder: Path, keys: list[str], speakers: Mapping[str, str]) -> None:
    with survivable():
        if (folder / "text").exists():
            text = read_table(folder / "text")
            require_keys(keys, text, f"{folder / 'text'}: no transcript for")
            warn_of_unused(text, keys, folder / "text")
    with survivable():
        read_warps(folder, keys, speakers)
    with survivable():
        read_frame_shift(folder)


def _statistics(path: Path) -> Facts:
    (statistics,) = read_cmvn(path)[0].values()
    mean, deviation = mean_and_deviation(statistics, str(path))
    warn_if_degenerate(statistics, str(path), variances=True)
    yield "format", "CMVN statistics"
    yield "dimensions", str(len(mean))
    yield "means", some(f"{value:g}" for value in mean)
    yield "variances", some(f"{value**2:g}" for value in deviation)


def _model(path: Path) -> Facts:
    from jaxnorm.io.trained.kaldi_model import read_kaldi_model  # the other formats do without JAX

    gmm, _, phones = read_kaldi_model(path)
    yield "format", Format.MODEL.value
    yield "phones", str(len(set(phones[1:].tolist())))
    yield "transition ids", str(len(phones) - 1)
    yield "pdfs", str(len(gmm.weights))
    yield "Gaussians", str(np.count_nonzero(gmm.weights))
    yield "dimensions", str(gmm.means.shape[-1])


def _is_listing(path: Path) -> bool:
    values = [line.split(None, 1)[-1] for line in read_lines(path)[:20]]
    commands = 2 * sum(map(names_a_program, values)) >= max(len(values), 1)
    return (
        path.suffix == ".scp"
        or commands
        or any(
            ".ark:" in value or ("." in value and exists(locate(value, path))) for value in values
        )
    )


def _text(path: Path) -> Facts:
    """A lexicon, a table and other text look alike, so the file's name tells them apart."""
    lines, name = read_lines(path), path.name.lower()
    if "\\data\\" in lines:
        model = read_ngrams(path)
        yield "format", "ARPA language model"
        for order, ngrams in enumerate(model.orders, 1):
            yield f"{order}-grams", str(len(ngrams.words))
    elif "lex" in name or "dic" in name or (lines and all(one.endswith("|") for one in lines)):
        lexicon = read_lexicon(path)
        spellings = [phones for variants in lexicon.values() for phones in variants]
        yield "format", "lexicon"
        yield "words", f"{len(lexicon)} ({some(lexicon, 3)})"
        yield "pronunciations", str(len(spellings))
        yield "phones", str(len({phone for phones in spellings for phone in phones}))
    elif not name.startswith(("utt2", "spk2", "reco2", "text", "segments")):
        yield "format", f"text file of {len(lines)} lines, of no known kind"
    else:
        table = read_table(path)
        if name.startswith("utt2spk"):
            read_utt2spk(path)
        fields = [field for row in table.values() for field in split_fields(row.value)]
        yield "format", "text table"
        yield "keys", f"{len(table)} ({some(sorted(table), 3)})"
        yield "fields", f"{len(fields)}, of which {len(set(fields))} differ"


def _tree(label: str, node: object) -> Facts:
    """One line for each leaf, but a summary for long lists and large tables."""
    if isinstance(node, np.ndarray):
        yield label, f"{node.dtype} {list(node.shape)}"
    elif not isinstance(node, dict | list | tuple):
        yield label, shortened(repr(node))
    elif len(node) > _MOST_ENTRIES and not (isinstance(node, dict) and "type" in node):
        named = f" ({some(node, 3)})" if isinstance(node, dict) else ""
        yield label, f"{len(node)} entries{named}"
    elif not isinstance(node, dict) and all(isinstance(item, str | int | float) for item in node):
        yield label, shortened(repr(list(node)))
    else:
        for name, item in node.items() if isinstance(node, dict) else enumerate(node):
            yield from _tree(f"{label}.{name}".removeprefix("content."), item)
