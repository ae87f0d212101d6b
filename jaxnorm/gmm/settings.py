"""The kinds of settings that updates and estimators share, as annotations for `checked`."""

import math
from typing import Annotated

from jaxtyping import ArrayLike, Float

from jaxnorm.numerics.rules import NON_NEGATIVE, at_least, between

Count = Annotated[int, at_least(1)]
# A least number of frames. No data reach infinity, which turns an update off.
FrameCount = Annotated[Float[ArrayLike, ""], between(0, math.inf)]
PerGaussianSetting = Annotated[
    Float[ArrayLike, ""] | Float[ArrayLike, "#states #components"], NON_NEGATIVE
]
VarianceSetting = Annotated[
    Float[ArrayLike, ""]
    | Float[ArrayLike, " #dims"]
    | Float[ArrayLike, "#states #components #dims"],
    NON_NEGATIVE,
]
