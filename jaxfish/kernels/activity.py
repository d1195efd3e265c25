"""Watching JAX compile, so that a wait can be shown for what it is."""

import contextlib
from collections.abc import Callable, Iterator

import jax.monitoring

_COMPILING = "/jax/core/compile/"
_PROGRAM = f"{_COMPILING}backend_compile_duration"


@contextlib.contextmanager
def watching_compilation(report: Callable[[int], None]) -> Iterator[None]:
    """Call `report` whenever JAX starts to trace, lower or compile, on any thread.

    It is given the number of programs that have gone to the compiler so far.
    """
    programs = 0

    def listen(event: str, value: float, **details: str | int) -> None:
        nonlocal programs
        if event.startswith(_COMPILING):
            programs += event == _PROGRAM
            report(programs)

    jax.monitoring.register_scalar_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_scalar_listener(listen)
