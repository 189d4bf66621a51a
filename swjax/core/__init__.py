"""The mathematics of swjax, as pure JAX functions.

Everything here works under the caller's `jit` and `vmap`, computes in the dtype of its inputs, and reports
failure as a status. Variance, power and `fit_groups` also work under `grad`. See docs/core.md.
"""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
