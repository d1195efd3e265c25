"""Sharing results between the processes of a job."""

import functools
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfish.studies.checkpoint import Arrays


def exchange(own: Arrays) -> list[Arrays]:
    """Every process's arrays, which may differ in length."""
    if jax.process_count() == 1:
        return [own]
    shares: list[Arrays] = [{} for _ in range(jax.process_count())]
    names = sorted(own)
    lengths = _gather(np.array([len(own[name]) for name in names], np.int32))
    for name, sizes in zip(names, lengths.T, strict=True):
        padding = [(0, sizes.max() - len(own[name]))] + [(0, 0)] * (own[name].ndim - 1)
        for share, values, size in zip(
            shares, _gather(np.pad(own[name], padding)), sizes, strict=True
        ):
            share[name] = values[:size]
    return shares


def _gather(own: np.ndarray) -> np.ndarray:
    """A row from each process. JAX's own all-gather needs as many devices on every host."""
    by_process, replicate = _one_device_each()
    whole = jax.make_array_from_process_local_data(by_process, own[None])
    return np.asarray(replicate(whole).addressable_data(0))


@functools.cache
def _one_device_each() -> tuple[NamedSharding, Any]:
    devices = [jax.local_devices(process)[0] for process in range(jax.process_count())]
    mesh = Mesh(devices, ("processes",))
    replicate = jax.jit(lambda array: array, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return NamedSharding(mesh, PartitionSpec("processes")), replicate
