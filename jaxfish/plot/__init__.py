"""Figures of results. Each function returns a Matplotlib `Figure`: call its `savefig`."""

import lazy_loader as _lazy_loader

__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
