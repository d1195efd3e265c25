"""Which kind of device the programs are shaped for."""

import jax


def is_for_an_accelerator() -> bool:
    """A CPU wants small chunks that stay in its cache. A GPU wants all members at once, and few
    kernels. Tests and the count of a GPU's costs replace this function, to take the GPU's branches
    on a machine that has none, so call it through its module."""
    return jax.default_backend() != "cpu"
