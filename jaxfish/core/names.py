"""Names of outputs that a checkpoint cannot hold."""

from collections.abc import Iterable

from jaxfish.core.errors import InputError

# `numpy.savez` takes its arrays as keywords, so it would take these for its own arguments.
_ARGUMENTS_OF_SAVEZ = ("file", "allow_pickle")


def require_storable_names(names: Iterable[str]) -> None:
    """Refuse, before any work is done, a name that would not come back from an npz file."""
    for name in names:
        # NumPy drops the suffix on loading, and a zip archive alters backslashes and null bytes.
        is_altered = name.endswith(".npy") or "\\" in name or "\0" in name
        if is_altered or name in _ARGUMENTS_OF_SAVEZ:
            raise InputError(f"a checkpoint cannot hold an output named {name!r}; rename it")
