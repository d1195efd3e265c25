"""The same study in real processes: on one or two devices, on two hosts, and after a kill."""

import json
import os
import socket
import subprocess
import sys
import time

import pytest
import xarray

import jaxfish

pytestmark = pytest.mark.slow
STUDY = "sensitivity lake-albert-effort --method ensemble --size 20001 --substeps 1 --memory 2"


def start(folder, *flags, **variables):
    command = [sys.executable, "-m", "jaxfish", *STUDY.split(), "--json", "--out", folder, *flags]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "1"} | variables
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def finish(*processes):
    try:
        streams = [process.communicate(timeout=240) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes), streams
    return [out for out, _ in streams]


@pytest.fixture(scope="module")
def on_two_devices():
    scenario = jaxfish.load_scenario("lake-albert-effort")
    return jaxfish.to_xarray(
        jaxfish.ensemble(scenario.problem, scenario.uncertainty, size=20001, substeps=1)
    )


def assert_agrees(folder, expected):
    xarray.testing.assert_allclose(
        jaxfish.load_result(folder / "result.nc"), expected, rtol=1e-11, atol=1e-9
    )


def test_one_device_killed_and_resumed(tmp_path, on_two_devices):
    saved = tmp_path / "checkpoint"
    process, deadline = start(tmp_path, "--checkpoint", saved), time.monotonic() + 240
    while (
        len(list(saved.glob("batch-*"))) < 3
        and process.poll() is None
        and time.monotonic() < deadline
    ):
        time.sleep(0.005)
    process.kill()
    process.communicate()
    assert not (tmp_path / "result.nc").exists()
    finished = {path: path.stat().st_mtime_ns for path in saved.glob("batch-*")}
    finish(start(tmp_path, "--checkpoint", saved))
    assert 3 <= len(finished) < len(list(saved.glob("batch-*")))
    assert all(path.stat().st_mtime_ns == written for path, written in finished.items())
    assert_agrees(tmp_path, on_two_devices)


def test_two_hosts_with_unequal_devices(tmp_path, on_two_devices):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    job = {
        "JAX_COORDINATOR_ADDRESS": address,
        "JAX_COORDINATOR_BIND_ADDRESS": address,
        "JAX_NUM_PROCESSES": "2",
    }
    first, second = finish(
        *(
            start(
                tmp_path / rank,
                "--distributed",
                JAX_PROCESS_ID=rank,
                JAX_NUM_CPU_DEVICES=devices,
                **job,
            )
            for rank, devices in ("01", "12")
        )
    )
    assert json.loads(first)["members"] == {"converged": 20001}
    assert not second and not (tmp_path / "1").exists()
    assert_agrees(tmp_path / "0", on_two_devices)
