"""`configure` beside a user's own settings."""

import os
import subprocess
import sys

import jaxlib.version
import pytest

from jaxfish.kernels import xla_flags
from jaxfish.kernels.xla_flags import with_our_flags

FUSED = "xla_cpu_small_while_loop_byte_threshold"


@pytest.mark.parametrize("theirs", ["xla_mine=1", '"xla_mine=1,xla_other"', ""])
def test_a_users_extra_options_are_merged_with_ours(theirs):
    flags = with_our_flags(f"--xla_dump_to=/x --xla_backend_extra_options={theirs}")
    (options,) = [flag for flag in flags.split() if "extra_options" in flag]
    assert FUSED in options and theirs.strip('"') in options
    assert "--xla_dump_to=/x" in flags and with_our_flags(flags) == flags


def test_a_users_own_values_and_flag_files_are_left_alone():
    theirs = f"--xla_backend_extra_options={FUSED}=5 --xla_cpu_prefer_vector_width=256"
    assert with_our_flags(theirs) == theirs
    assert with_our_flags("flags.txt") == "flags.txt"


def test_a_later_release_gets_only_the_flags_that_it_knows(monkeypatch):
    monkeypatch.setattr(jaxlib.version, "__version_info__", (1, 0, 0))
    monkeypatch.setattr(xla_flags, "_VECTOR_WIDTH", "xla_cpu_a_flag_that_was_removed")
    assert with_our_flags("") == f"--xla_backend_extra_options={FUSED}={2**26}"


def in_a_new_process(code, **variables):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_"))}
    script = f"import jax, jaxfish; jaxfish.configure()\n{code}"
    run = subprocess.run(
        [sys.executable, "-c", script], env=environment | variables, capture_output=True, text=True
    )
    assert (run.returncode, run.stderr) == (0, "")
    return run.stdout.split()


def test_a_users_own_settings_of_jax_stay_in_force(tmp_path):
    found = in_a_new_process(
        "print(jax.config.jax_enable_compilation_cache, jax.device_count('cpu'))",
        JAX_ENABLE_COMPILATION_CACHE="false",
        XLA_FLAGS="--xla_force_host_platform_device_count=5",
        XDG_CACHE_HOME=str(tmp_path),
    )
    assert found == ["False", "5"] and not list(tmp_path.iterdir())


def test_a_url_is_left_to_jax_and_so_is_the_users_least_compile_time(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # Nothing is compiled, so JAX never opens the URL.
    found = in_a_new_process(
        "c = jax.config; print(c.jax_compilation_cache_dir, c.jax_enable_compilation_cache, "
        "c.jax_persistent_cache_min_compile_time_secs)",
        JAX_COMPILATION_CACHE_DIR="example://bucket/cache",
        JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="1",
    )
    assert found == ["example://bucket/cache", "True", "1.0"] and not list(tmp_path.iterdir())


def test_a_truncated_cache_entry_is_stored_again_without_a_warning(tmp_path):
    code = """
import pathlib
double = jax.jit(lambda x: 2 * x)
double(1.0)
(entry,) = pathlib.Path(jax.config.jax_compilation_cache_dir).glob("*lambda*")
entry.write_bytes(entry.read_bytes()[:20])
jax.clear_caches()
print(double(1.0), entry.stat().st_size > 20)
"""
    variables = {"XDG_CACHE_HOME": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    assert in_a_new_process(code, **variables) == ["2.0", "True"]


def test_a_useless_cache_folder_costs_only_the_cache(tmp_path):
    # The first cannot be made. Permissions do not bind root, but nobody can write in the second.
    (tmp_path / "file").touch()
    code = """
from jax.experimental.compilation_cache.compilation_cache import reset_cache
for folder in (True, "/proc"):
    jaxfish.configure(cache=folder)
    reset_cache()
    print(jax.jit(lambda x: 2 * x)(1.0))
"""
    variables = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "file/cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    assert in_a_new_process(code, **variables) == ["2.0", "2.0"]
