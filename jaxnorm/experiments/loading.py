"""Read a saved system and a set of speech as a `Trial`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import msgspec

from jaxnorm.corpus.loading import SETS, Corpus, Reading, is_corpus, load_corpus
from jaxnorm.corpus.screening import readable
from jaxnorm.corpus.user_input import utterances_of
from jaxnorm.corpus.utterances import by_speaker
from jaxnorm.errors import InputError, some
from jaxnorm.experiments.conditions import Noises
from jaxnorm.experiments.recipe import Condition, explain
from jaxnorm.features.config import FeatureConfig
from jaxnorm.io.files.streams import PathLike
from jaxnorm.parallel.threads import one_blas_thread
from jaxnorm.recognizer.front.speech import Speech
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.storage import load_system
from jaxnorm.recognizer.system import System
from jaxnorm.trials.building import build_trial
from jaxnorm.trials.trial import Trial


@one_blas_thread()
def load_trial(
    system: System | PathLike,
    data: PathLike,
    *,
    part: str = "test",
    speakers: int | None = None,
    condition: Mapping[str, object] | None = None,
    seed: int = 0,
    allow_commands: bool = False,
    allow_imports: bool = False,
) -> Trial:
    """A trained system and some speech as one pytree, for experiments under `jit` and `vmap`.

    Args:
        system: a system, or the file in which a run saved it.
        data: a data directory with transcripts, or a corpus as `run_recipe` takes it.
        part: which set of a corpus: "train", "dev" or "test".
        speakers: take only the first so many.
        condition: a table of a recipe's `conditions`, such as `{"noise": "white", "snr": 10}`.
        seed: that of the noise and the dither.
        allow_commands: run the commands in scp lists.
        allow_imports: import the code that the system names as `module:function`.

    Returns:
        The trial, on the default device.

    Examples:
        >>> import jaxnorm
        >>> trial = jaxnorm.load_trial("system.safetensors", "corpus/test")
        >>> len(trial.keys), len(trial.members)  # utterances and speakers
        (12, 2)
    """
    system = load_system(system, allow_imports=allow_imports)
    try:
        heard = msgspec.convert(condition or {}, Condition)
    except msgspec.ValidationError as error:
        raise InputError(f"condition: {explain(error)}") from None
    has_audio = isinstance(system.front.config, FeatureConfig)
    if (heard.noise or heard.channel) and not has_audio:
        raise InputError("a condition needs audio, but the system was trained on given features")

    if is_corpus(Path(data)):
        reading = Reading("audio" if has_audio else "features")
        corpus = load_corpus(data, allow_commands=allow_commands, reading=reading)
        if not (utterances := corpus.sets.get(part)):
            present = some(name for name in SETS if corpus.sets[name])
            raise InputError(f"{data} has no set {part!r}; it has {present}")
    else:
        utterances = tuple(utterances_of(data, system.given, allow_commands=allow_commands))
        corpus = Corpus(str(data), (), (), utterances, None, None, system.front.rate)
        if part != "test" or heard.noise == "babble":
            raise InputError(f"{data} is one set of speech; part and babble need a whole corpus")
    if speakers is not None:
        if not isinstance(speakers, int) or speakers < 1:
            raise InputError(f"speakers is {speakers!r}; it must be a whole number, 1 or more")
        chosen = set(list(by_speaker(utterances))[:speakers])
        utterances = tuple(one for one in utterances if one.speaker in chosen)
    if unwritten := [one.key for one in utterances if one.words is None]:
        raise InputError(f"{data} has no transcript for {some(unwritten)}; add them to its `text`")
    noises = Noises(replace(corpus, sample_rate=system.front.rate))
    speech = [noises.heard(one, heard, seed) for one in readable(utterances, system.front.rate)]
    return build_trial(system, Workspace(Speech(speech, seed=seed)))
