"""How the effect and its standard error are estimated. Each subclass of `Estimator` in this folder is found."""

import importlib
import pkgutil

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")
