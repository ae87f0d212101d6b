"""Feature normalization and speaker adaptation for speech, in JAX.

The names here and in `jaxnorm.sklearn` are the public API; the other modules may change. They load
on first use, so that the command line starts without importing JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
