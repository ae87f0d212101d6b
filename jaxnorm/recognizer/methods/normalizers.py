"""Any normalizer, as a step of the front end."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, Literal, NamedTuple, cast

import jax
import msgspec
import numpy as np
from jaxtyping import Array, Float

from jaxnorm.drivers.normalizer_prior import centred, points_for, prior_of
from jaxnorm.drivers.normalizers import (
    apply_normalizer,
    fit_normalizer,
    fit_reference,
    normalize_group,
    normalize_utterances,
)
from jaxnorm.errors import InputError, warn
from jaxnorm.io.stored.user_code import UserFunction
from jaxnorm.normalize import smoothing
from jaxnorm.normalize.fitted import Normalizer
from jaxnorm.normalize.methods import Reference, find_method, options_of
from jaxnorm.normalize.prior import NormalizerPrior
from jaxnorm.parallel.processes import gather_rows, total
from jaxnorm.recognizer.actions import STAGES, Stage
from jaxnorm.recognizer.fit import Draft
from jaxnorm.recognizer.front.chain import STEPS, Padded, PureStep, Step
from jaxnorm.recognizer.front.overrides import Overrides
from jaxnorm.recognizer.front.speech import Features, Speech
from jaxnorm.recognizer.front.workspace import Workspace
from jaxnorm.recognizer.planning.outline import Outline
from jaxnorm.recognizer.planning.settings import Count, Few, NonNegative

_SAMPLE_FRAMES = 200_000
_FRAMES_AT_ONCE = 2**17
_PAST_FRAMES, _PASTS_AT_ONCE = 3000, 64
_OPTIONS = _STEPS, _COMPONENTS, _WINDOW = 5, 2, 600


@STEPS.add
@partial(
    jax.tree_util.register_dataclass,
    data_fields=["fitted", "prior", "learned"],
    meta_fields=["method", "per", "steps", "components", "window", "arma"],
)
@dataclass(frozen=True, eq=False)
class NormalizeStep(Step):
    """`fitted` is the reference of "heq" or "transport" or, `per` "global", the normalizer."""

    name: ClassVar = "normalize"
    stored_name: ClassVar = "NormalizeStep"
    method: str | UserFunction
    per: str
    steps: int
    components: int
    window: int
    arma: int
    fitted: Normalizer | Reference | None
    prior: float = 0.0
    learned: NormalizerPrior | None = None

    @property
    def pure(self) -> PureStep | None:
        """A user's function may be NumPy's."""
        return self if isinstance(self.method, str) else None

    def __call__(self, x: Float[Array, "utterances frames dims"], padded: Padded) -> Array:
        if self.per == "global":
            y = jax.vmap(cast(Normalizer, self.fitted).apply)(x)
        elif self._pools_frames:
            groups = jax.tree.map(padded.pooled, (x, padded.mask, padded.learn_from))
            y = padded.unpooled(jax.lax.map(self._of_group, groups))
        else:
            y = jax.lax.map(self._of_group, (x, padded.mask, None))
        return (
            jax.vmap(partial(smoothing.arma, order=self.arma))(y, padded.mask) if self.arma else y
        )

    def _of_group(self, group: tuple[Array, Array, Array | None]) -> Array:
        (x, mask, fit_mask), method = group, str(self.method)
        points = self.learned and points_for(
            self.learned, x, mask if fit_mask is None else fit_mask
        )
        sizes = {"steps": self.steps, "components": self.components, "window": self.window}
        options = options_of(method, reference=self.fitted, **sizes)
        return normalize_group(method, x, mask, fit_mask, points, self.prior, **options)

    @property
    def _pools_frames(self) -> bool:
        return self.per == "speaker" and self.method != "sliding-mvn"

    def apply(self, features: Features, speech: Speech, overrides: Overrides) -> Features:
        arma = overrides.each("arma", self.arma).astype(int)[speech.speaker]
        if self.per == "global":
            return apply_normalizer(cast(Normalizer, self.fitted), features, arma=arma)
        steps = overrides.each("steps", self.steps).astype(int)[speech.speaker]
        limited = self._pools_frames and overrides.limits_frames
        lengths = list(map(len, features))
        masks = overrides.usable(speech, lengths) if limited else None
        usable = lengths if masks is None else list(map(np.sum, masks))
        if overrides.fitting and self.method != "sliding-mvn":
            whole = masks or [np.ones(length, bool) for length in lengths]
            masks = [mask & overrides.fitting.get(at, True) for at, mask in enumerate(whole)]
        sizes: dict[str, Any] = {"components": self.components, "window": self.window}

        def normalized(entries: Sequence[_Entry]) -> dict[int, np.ndarray]:
            members = [entry.member for entry in entries]
            found = normalize_utterances(
                [features[member][part] for member, _, part, _ in entries],
                self.method if isinstance(self.method, str) else self.method.function,
                speakers=[speech.names[entry.speaker] for entry in entries],
                per=self.per,
                reference=cast(Reference | None, self.fitted),
                fit_masks=masks and [masks[member][part] for member, _, part, _ in entries],
                arma=arma[members],
                prior=self.learned,
                prior_frames=self.prior,
                **options_of(self.method, steps=steps[members], **sizes),
            )
            return {one.member: y for one, y in zip(entries, found, strict=True) if one.is_own}

        # Empty utterances were named when their features were extracted.
        if self._pools_frames and speech.scope == "past":
            real = [index for index, x in enumerate(features) if len(x)]
            batches = _with_pasts(real, speech, usable)
        else:
            batches = _by_speakers(features, speech)
        changed = {index: y for batch in batches for index, y in normalized(batch).items()}
        # A user's function may have changed the width.
        dims = next(iter(changed.values()), features[0]).shape[1]
        return [changed.get(i, np.zeros((0, dims), x.dtype)) for i, x in enumerate(features)]


class _Entry(NamedTuple):
    """A `part` of an utterance that a speaker's normalizer learns from, and perhaps is for."""

    member: int
    speaker: int
    part: slice = slice(None)
    is_own: bool = True


def _by_speakers(features: Features, speech: Speech) -> Iterator[list[_Entry]]:
    """Batches of whole speakers, as normalizing makes several copies of its frames."""
    sizes = np.bincount(speech.speaker, [len(x) for x in features]).astype(int)
    batch = ((np.cumsum(sizes) - sizes) // _FRAMES_AT_ONCE)[speech.speaker]
    for members in (np.flatnonzero(batch == number).tolist() for number in np.unique(batch)):
        yield [_Entry(index, speech.speaker[index]) for index in members if len(features[index])]


def _with_pasts(
    members: Sequence[int], speech: Speech, usable: Sequence[int]
) -> Iterator[list[_Entry]]:
    """Batches of utterances, each with the latest `usable` frames of its speaker's earlier ones."""
    earlier: dict[int, list[int]] = defaultdict(list)
    for start in range(0, len(members), _PASTS_AT_ONCE):
        entries = []
        for member in members[start : start + _PASTS_AT_ONCE]:
            past, left, pieces = earlier[speech.person[member]], _PAST_FRAMES, []
            for index in reversed(past):
                part = slice(max(usable[index] - left, 0), usable[index])
                pieces.append(_Entry(index, member, part, is_own=False))
                if (left := left - usable[index]) <= 0:
                    break
            entries += [*reversed(pieces), _Entry(member, member)]
            past += [member] if usable[member] else []
        yield entries


@STAGES.add
class Normalize(Stage, frozen=True, kw_only=True, tag="normalize"):
    """A reference, and a normalizer that is `per` "global", are fitted on the training set.

    So is what a speaker's normalizer leans on, with the weight of `prior` frames.
    """

    overridable: ClassVar = ("seconds", "steps", "arma")
    method: Any  # a name or a `UserFunction`, a union that msgspec cannot take
    per: Literal["utterance", "speaker", "global"] = "speaker"
    steps: Few = _STEPS
    components: Count = _COMPONENTS
    window: Count = _WINDOW
    arma: Few = 0
    prior: NonNegative = 0.0

    def __post_init__(self) -> None:
        if isinstance(self.method, str):
            find_method(self.method)
        elif not isinstance(self.method, UserFunction):
            raise InputError(f"method is {self.method!r}; give a normalizer's name or a function")
        elif self.per == "global":
            raise InputError(
                f"{self.method} has no fitted form to keep from training, so it cannot be per "
                '"global"; write a Stage that fits it'
            )
        elif (self.steps, self.components, self.window) != _OPTIONS:
            raise InputError(f"{self.method} takes no steps, components or window")

    def plan(self, outline: Outline) -> Outline:
        return NormalizeStep.plan(outline).without_model()

    def run(self, fit: Draft, work: Workspace) -> Draft:
        fitted: Normalizer | Reference | None = None
        needs_reference = isinstance(self.method, str) and find_method(self.method).fit_reference
        if self.per == "global" or needs_reference:
            sample = _sample(fit.features(work))
            fitted = reference = fit_reference(sample, self.method)
            if self.per == "global":
                options = {"steps": self.steps, "components": self.components}
                fitted = fit_normalizer(sample, self.method, reference=reference, **options)
        learned = None
        has_fitted_form = isinstance(self.method, str) and find_method(self.method).fit
        if self.prior and (self.per == "global" or not has_fitted_form):
            warn(f"{self.method} per {self.per} takes no prior, so that has no effect")
        elif self.prior:
            speakers = work.speech.pooled(fit.features(work))
            learned = prior_of(_sample(centred(speakers)))
        settings = msgspec.structs.asdict(self)
        return fit.then(NormalizeStep(**settings, fitted=fitted, learned=learned))


def _sample(features: Features) -> Features:
    """Evenly spaced frames from the utterances of every process."""
    stride = int(total(sum(map(len, features))) // _SAMPLE_FRAMES) + 1
    return [gather_rows(np.concatenate([x[::stride] for x in features]))]
