"""Plan, simulate and analyse stepped wedge cluster randomized trials."""

import lazy_loader as _lazy_loader

from .runtime import source as _source  # noqa: F401  It notes the state of the files at import.

__version__ = "0.4.0"

# The public names are listed in __init__.pyi. Each loads on first use, so that power does not wait for pandas.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
# `from swjax import *` must work without matplotlib.
__all__ = [name for name in __all__ if name not in ("core", "plots")]
