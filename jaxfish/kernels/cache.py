"""JAX's caches of compiled programs: their place on disk, damaged entries, and their size."""

import contextlib
import functools
import gc
import importlib
import math
import os
import tempfile
from pathlib import Path

import jax

_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
_JAXS_LEAST_SECONDS, _OUR_LEAST_SECONDS = 1.0, 0.1
_SHARE_OF_MAPS = 0.6


def use_cache(cache: str | os.PathLike[str] | bool) -> None:
    """Set up the cache as `configure` describes. True leaves the user's own settings in force."""
    settings = jax.config.values
    if cache is False or (cache is True and not settings["jax_enable_compilation_cache"]):
        jax.config.update("jax_enable_compilation_cache", False)
        return
    home = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    usual = settings["jax_compilation_cache_dir"] or Path(home, "jaxfish")
    place = os.path.expanduser(usual if cache is True else cache).removeprefix("file://")
    is_remote = "://" in place  # JAX itself opens a URL such as gs://bucket.
    is_writable = is_remote or _make_writable_folder(Path(place))
    jax.config.update("jax_enable_compilation_cache", is_remote or os.path.isdir(place))
    jax.config.update("jax_compilation_cache_dir", place)
    is_unset = settings[_LEAST_SECONDS] == _JAXS_LEAST_SECONDS
    if not is_writable:
        # JAX has no read-only mode, so let no program be slow enough to be stored.
        jax.config.update(_LEAST_SECONDS, math.inf)
    elif is_unset and _LEAST_SECONDS.upper() not in os.environ:
        jax.config.update(_LEAST_SECONDS, _OUR_LEAST_SECONDS)
    _discard_damaged_entries()


def _make_writable_folder(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@functools.cache
def _discard_damaged_entries() -> None:
    """Make JAX delete an entry that it cannot read, so that the program is stored afresh.

    JAX writes an entry in place and never writes it again. One that a killed process cut short
    would therefore cost a warning and a compilation in every later run. There is no public hook,
    so a private function is wrapped. If a later JAX has none of that name, the warning returns.
    """
    with contextlib.suppress(ImportError, AttributeError):
        module = importlib.import_module("jax._src.compilation_cache")
        read = module.get_executable_and_time

        def read_or_discard(*arguments: object, **keywords: object) -> object:
            try:
                return read(*arguments, **keywords)
            except Exception:
                if not (arguments and _discard(f"{arguments[0]}-cache")):
                    raise
                return read(*arguments, **keywords)  # It now reports a miss, in its own way.

        vars(module)["get_executable_and_time"] = read_or_discard


def _discard(entry: str) -> bool:
    settings = jax.config.values
    if not settings.get("jax_raise_persistent_cache_errors"):
        with contextlib.suppress(OSError):
            Path(settings["jax_compilation_cache_dir"], entry).unlink()
            return True
    return False


def release_programs_if_many() -> None:
    """Drop the compiled programs in memory if the process nears Linux's limit on memory maps.

    Each program that XLA loads takes some hundreds of maps, and at the limit the process crashes.
    One that goes on compiling new models should call this between its jobs.
    """
    with contextlib.suppress(OSError):
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        if Path("/proc/self/maps").read_bytes().count(b"\n") > _SHARE_OF_MAPS * limit:
            jax.clear_caches()
            gc.collect()
