"""Differentiable fishery bioeconomics. The public names are listed in `__init__.pyi`."""

import sys as _sys
import types as _types

import lazy_loader as _lazy_loader

# Names load on first use, so that the command line's help need not wait for JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def _keep_released_path(verb: str) -> None:
    """Let `from jaxfish.fit.run import fit` work, as released, though there is no such package."""
    package, module = (_types.ModuleType(f"{__name__}.{verb}{end}") for end in ("", ".run"))
    vars(package).update(__path__=[], run=module)
    vars(module)["__getattr__"] = lambda name: (
        __getattr__(verb) if name == verb else object.__getattribute__(module, name)
    )
    _sys.modules.update({package.__name__: package, module.__name__: module})


for _verb in ("simulate", "ensemble", "fit"):
    _keep_released_path(_verb)
