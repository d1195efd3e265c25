"""The one call that changes JAX's global settings."""

import os

import jax

from jaxfish.core.errors import InputError
from jaxfish.kernels.cache import use_cache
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
        cores: CPU cores to share ensembles over. Default: `JAX_NUM_CPU_DEVICES` or the count
            that `XLA_FLAGS` forces, or else all.
        cache: The folder or URL for compiled programs, or False for none. Default: as JAX's own
            settings say, or else `jaxfish` in the user's cache folder.
        distributed: Join the other processes of a job through `jax.distributed`.

    Example:
        >>> configure()
        >>> load_scenario("clark").problem.initial.dtype
        dtype('float64')
    """
    jax.config.update("jax_enable_x64", float64)
    os.environ["XLA_FLAGS"] = with_our_flags(os.environ.get("XLA_FLAGS", ""))
    _use_cores(cores)
    use_cache(cache)
    if distributed and not jax.distributed.is_initialized():
        _join_job()


def _use_cores(cores: int | None) -> None:
    is_forced = "xla_force_host_platform_device_count" in os.environ["XLA_FLAGS"]
    if cores is None and (is_forced or jax.config.values["jax_num_cpu_devices"] > 0):
        return
    available = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    try:
        jax.config.update("jax_num_cpu_devices", cores or available or 1)
    except RuntimeError as error:
        raise InputError(
            "jaxfish.configure() came after JAX had started, so it cannot set up the CPU cores; "
            "restart Python and call it before any other JAX or jaxfish work"
        ) from error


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
