"""The XLA flags that make loops over small models fast on a CPU."""

import contextlib
import mmap
import os
import re
from pathlib import Path

import jaxlib.version

_EXTRA_OPTIONS, _VECTOR_WIDTH = "xla_backend_extra_options", "xla_cpu_prefer_vector_width"
# XLA compiles a loop that touches fewer bytes than this into a single function, instead of
# dispatching each of its operations. Our loops are long and their bodies tiny.
_FUSED_LOOPS, _FUSED_LOOP_BYTES = "xla_cpu_small_while_loop_byte_threshold", 2**26
# LLVM vectorises a loop with several outputs only after checking, as it runs, that none overlaps an
# input. It gives up beyond 128 such checks, unless this option of its own allows more.
_MANY_CHECKS = "-vectorize-memory-check-threshold=4096"
_PASSES_OFF = "xla_disable_hlo_passes"
_LIBRARY_FUSIONS = "xla_cpu_experimental_ynn_fusion_type"
# Options that XLA calls experimental, and LLVM's, are given only to the release that was measured.
_LAST_TESTED, _MEASURED = (0, 12), (0, 10)


def with_our_flags(flags: str) -> str:
    """A user's XLA_FLAGS with ours added. Theirs win where both set the same thing."""
    if _names_a_file(flags):
        return flags
    if _VECTOR_WIDTH not in flags and is_known(_VECTOR_WIDTH):
        flags += f" --{_VECTOR_WIDTH}=512"
    if _FUSED_LOOPS not in flags and is_known(_EXTRA_OPTIONS):
        ours = f"{_FUSED_LOOPS}={_FUSED_LOOP_BYTES}"
        if jaxlib.version.__version_info__[:2] == _MEASURED:
            ours += f",{_MANY_CHECKS}"
        flags, found = re.subn(
            rf"""(--{_EXTRA_OPTIONS}=["']?)([^\s"']*)""",
            lambda match: match[1] + ",".join(filter(None, [ours, match[2]])),
            flags,
        )
        flags += "" if found else f" --{_EXTRA_OPTIONS}={ours}"
    return flags.strip()


def vectorises_long_loops() -> bool:
    """Whether the flags that `one_pass` relies on are in force."""
    return _MANY_CHECKS in os.environ.get("XLA_FLAGS", "")


def is_known(flag: str) -> bool:
    """XLA aborts on a flag that it does not know, and has no list to ask. So in a release later
    than those tested, look for the flag's name in the library itself."""
    return jaxlib.version.__version_info__[:2] <= _LAST_TESTED or is_in_library(flag)


def is_in_library(flag: str) -> bool:
    for path in Path(jaxlib.version.__file__).parent.iterdir():
        if path.suffix in (".so", ".dylib", ".dll", ".pyd"):
            with (
                contextlib.suppress(OSError, ValueError),
                path.open("rb") as file,
                mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content,
            ):
                if content.find(f"{flag}\0".encode()) >= 0:
                    return True
    return False


def options_for_a_mesh() -> dict[str, str | bool]:
    """Each core is a device with its own work, so XLA should not also split an operation over the
    cores. The parts of a split loop are not vectorised. XLA ignores a pass that it does not
    know."""
    return {_PASSES_OFF: "cpu-parallel-task-assigner"} if is_known(_PASSES_OFF) else {}


def options_for_short_sums() -> dict[str, str | bool]:
    """For a loop on a mesh whose sums are short. XLA would hand each sum to a library, and could
    then not compile the loop as a single function."""
    is_measured = jaxlib.version.__version_info__[:2] == _MEASURED
    return options_for_a_mesh() | ({_LIBRARY_FUSIONS: ""} if is_measured else {})


def light_options(level: int = 0) -> dict[str, str | bool | int]:
    """For a program that runs so briefly that to optimise it fully would take longer."""
    options = {"xla_backend_optimization_level": level, "xla_llvm_disable_expensive_passes": True}
    if jaxlib.version.__version_info__ < (0, 11):  # Its older code generator is the quicker.
        options["xla_cpu_use_fusion_emitters"] = False
    return {name: value for name, value in options.items() if is_known(name)}


def with_quick_compiling(flags: str) -> str:
    """XLA_FLAGS for a process that compiles for longer than it computes. Its programs compile in
    about half the time, and run up to twice as long. The user's own settings win."""
    if _names_a_file(flags):
        return flags
    ours = (
        f"--{name}={str(value).lower()}"
        for name, value in light_options(1).items()
        if name not in flags
    )
    return " ".join([flags, *ours]).strip()


def _names_a_file(flags: str) -> bool:
    return bool(flags.strip()) and not flags.lstrip().startswith("-")
