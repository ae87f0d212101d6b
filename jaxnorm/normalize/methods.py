"""The normalizers by name."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

from jaxtyping import Array, ArrayLike

from jaxnorm.errors import InputError, suggest_or_list
from jaxnorm.normalize.fitted import Normalizer
from jaxnorm.normalize.mixture import MixtureCdf, double_gaussianize, fit_double_gaussianize
from jaxnorm.normalize.moments import Standardizer, cmn, fit_cmn, fit_mvn, mvn
from jaxnorm.normalize.quantiles import (
    Equalizer,
    QuantileMap,
    equalize,
    fit_equalize,
    fit_gaussianize,
    gaussianize,
)
from jaxnorm.normalize.sliding import sliding_mvn
from jaxnorm.normalize.transport import Gaussian, Transport, fit_gaussian, fit_transport, transport

Value = TypeVar("Value")

# What "heq" and "transport" map to.
Reference = QuantileMap | Gaussian


class Method(NamedTuple):
    """The forms of one normalizer. Each is called as `form(x, mask, **options)`.

    Attributes:
        normalize: fits on the frames and returns them normalized.
        fit: returns the fitted form; None for a method that follows time within an utterance.
        options: the names of the options that `normalize` and `fit` take.
        fit_reference: describes the data that the option `reference` maps to; takes no options.
    """

    normalize: Callable[..., Array]
    fit: Callable[..., Normalizer] | None
    options: tuple[str, ...] = ()
    fit_reference: Callable[..., Reference] | None = None


METHODS = {
    "cmn": Method(cmn, fit_cmn),
    "mvn": Method(mvn, fit_mvn),
    "sliding-mvn": Method(sliding_mvn, None, ("window",)),
    "gaussianize": Method(gaussianize, fit_gaussianize),
    "double-gaussian": Method(double_gaussianize, fit_double_gaussianize, ("components", "steps")),
    "heq": Method(equalize, fit_equalize, ("reference",), fit_gaussianize),
    "transport": Method(transport, fit_transport, ("reference",), fit_gaussian),
}

# The classes of fitted forms and references, for loading them from a file.
STORED_TYPES = (Standardizer, QuantileMap, MixtureCdf, Equalizer, Gaussian, Transport)


def options_of(method: str | Callable[..., object], **given: Value) -> dict[str, Value]:
    """Those of the options that the method takes. A user's function takes none."""
    taken = () if callable(method) else find_method(method).options
    return {name: value for name, value in given.items() if name in taken}


def fit_toward(
    reference: Reference | Normalizer | None,
    method: str,
    x: ArrayLike,
    mask: ArrayLike,
    **options: object,
) -> Normalizer:
    """The method's fitted form. It maps to the reference if there is one, of whatever method."""
    fit = METHODS[method].fit
    if fit is None:
        raise InputError(f"{method} has no fitted form; use mvn, or normalize the data directly")
    fitted = fit(x, mask, **options_of(method, reference=reference, **options))
    if reference is None or METHODS[method].fit_reference:
        return fitted
    return Equalizer(fitted, cast(Normalizer, reference))


def find_method(name: str) -> Method:
    if not isinstance(name, str):
        raise InputError(f"method is {name!r}; it must be one of {', '.join(METHODS)}")
    if name not in METHODS:
        raise InputError(f"there is no normalizer {name!r}{suggest_or_list(name, METHODS)}")
    return METHODS[name]
