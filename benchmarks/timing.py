"""Timing and reporting, shared by the benchmarks."""

import math
import os
import platform
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
from tabulate import tabulate

from jaxfish.io.files import to_json


class Timing(NamedTuple):
    result: Any
    first: float  # seconds, with tracing and compilation
    warm: float  # the best of the repeats

    @property
    def compile(self) -> float:
        return max(self.first - self.warm, 0.0)


def timed(function: Callable[[], Any], repeats: int = 3) -> Timing:
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    return Timing(result, seconds[0], min(seconds[1:] or seconds))


def machine() -> dict[str, Any]:
    processor, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    return {
        "processor": processor,
        "cores": os.cpu_count(),
        "backend": jax.default_backend(),
        "devices": jax.device_count(),
        "python": platform.python_version(),
        "jax": jax.__version__,
    }


def resident_megabytes(field: str = "VmRSS") -> float:
    """This process's memory now, or its peak with "VmHWM". NaN where Linux's record is absent."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(field)), math.nan)


def report(record: dict[str, Any], *, as_json: bool) -> None:
    """Print a record of tables: each a dict of values, or a list of such dicts."""
    if as_json:
        print(to_json(record))
        return
    for title, rows in record.items():
        is_list = isinstance(rows, list)
        body = tabulate(
            rows if is_list else rows.items(), "keys" if is_list else (), floatfmt=".5g"
        )
        print(f"\n{title}\n{body}")
