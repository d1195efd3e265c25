"""The one call that changes JAX's global settings."""

import os
import tempfile
from pathlib import Path

import jax

from jaxfish.core.errors import InputError
from jaxfish.kernels.xla_flags import with_our_flags


def configure(
    *,
    float64: bool = True,
    cores: int | None = None,
    cache: str | os.PathLike[str] | bool = True,
    distributed: bool = False,
) -> None:
    """Turn on float64, all CPU cores and the compilation cache. Call it before any JAX work.

    Args:
        float64: Compute in double precision.
        cores: CPU cores to share ensembles over. Default: `JAX_NUM_CPU_DEVICES`, or else all.
        cache: The folder for compiled programs, or False for none. Default:
            `JAX_COMPILATION_CACHE_DIR`, or else `jaxfish` in the user's cache folder.
        distributed: Join the other processes of a job through `jax.distributed`.
    """
    jax.config.update("jax_enable_x64", float64)
    os.environ["XLA_FLAGS"] = with_our_flags(os.environ.get("XLA_FLAGS", ""))
    _use_cores(cores)
    jax.config.update("jax_enable_compilation_cache", cache is not False)
    if cache is not False:
        _use_cache(None if cache is True else Path(cache))
    if distributed and not jax.distributed.is_initialized():
        _join_job()


def _use_cores(cores: int | None) -> None:
    current = jax.config.values["jax_num_cpu_devices"]
    if cores is None and current > 0:
        return
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        jax.config.update("jax_num_cpu_devices", cores or available or 1)
    except RuntimeError as error:
        raise InputError(
            "jaxfish.configure() came after JAX had started, so it cannot set up the CPU cores; "
            "restart Python and call it before any other JAX or jaxfish work"
        ) from error


def _use_cache(folder: Path | None) -> None:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = folder or Path(jax.config.values["jax_compilation_cache_dir"] or Path(home, "jaxfish"))
    least_seconds = 0.1
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        # A folder that cannot be written is only read: no program is slow enough to be stored.
        least_seconds = float("inf")
    jax.config.update("jax_enable_compilation_cache", os.path.isdir(folder))
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least_seconds)


def _join_job() -> None:
    # Under Slurm or Open MPI, JAX finds whatever is left unset.
    count, index = os.environ.get("JAX_NUM_PROCESSES"), os.environ.get("JAX_PROCESS_ID")
    try:
        jax.distributed.initialize(
            num_processes=int(count) if count else None,
            process_id=int(index) if index else None,
            coordinator_bind_address=os.environ.get("JAX_COORDINATOR_BIND_ADDRESS"),
        )
    except ValueError as error:
        raise InputError(
            "a distributed run needs Slurm, Open MPI, or the variables JAX_COORDINATOR_ADDRESS, "
            f"JAX_NUM_PROCESSES and JAX_PROCESS_ID ({error})"
        ) from error
