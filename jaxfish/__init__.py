"""Differentiable fishery bioeconomics. The public names are listed in `__init__.pyi`."""

import sys as _sys
import types as _types

import lazy_loader as _lazy_loader

# Names load on first use, so that the command line's help need not wait for JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


class _Package(_types.ModuleType):
    def __setattr__(self, name: str, value: object) -> None:
        # Importing a subpackage would otherwise hide the verb of the same name.
        if not (name in ("simulate", "ensemble", "fit") and isinstance(value, _types.ModuleType)):
            super().__setattr__(name, value)


_sys.modules[__name__].__class__ = _Package
