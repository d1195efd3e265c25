"""The calls that users make, with their defaults, each against its strongest peer. A ratio is the
peer's time over ours."""

import argparse
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import default_peers as peers
from casadi_general import Transcription
from casadi_peer import Instance
from control import ACCURACY, FATROP, IPOPT, gap, shooting
from control_problems import built_in
from timing import machine, report, timed

import jaxfish

TYPED = """format = 1
[model]
kind = "equations"
controls = ["E"]
profit = "p*E*x - c*E"
rates = { x = "r*x*(1 - x/K) - E*x" }
[parameters]
r = 0.5
K = 100
p = 2
c = 30
[problem]
initial = { x = 30 }
horizon = 25
discount = 0.05
"""
COMMANDS = {
    "optimize Lake Albert": "optimize lake-albert-effort",
    "optimize a typed model": "optimize cod.toml",
    "advise": "advise example --price 2 --cost 20000 --out advice",
}


def optimum() -> dict[str, Any]:
    """Against the fastest of CasADi's shooting, by IPOPT or Fatrop, and its collocation, with the
    fewest steps that are accurate enough. None of them generates C."""
    case = built_in("lake-albert-effort")
    ours, instance = (
        timed(functools.partial(jaxfish.optimize, case.problem), 30),
        Instance.of(case.problem),
    )
    builds: list[Callable[[], Any]] = [
        *(functools.partial(shooting, case, 1, **each) for each in IPOPT[::2] + FATROP[::2]),
        *(functools.partial(shooting, case, 2, **each) for each in FATROP[::2]),
        *(
            functools.partial(Transcription, case.equations, instance, 1, n, **IPOPT[2])
            for n in (2, 3)
        ),
    ]
    found = []
    for build in builds:
        built = timed(build, repeats=0)
        run = timed(functools.partial(built.result.solve, built.result.prepare(instance)), 5)
        if (error := abs(gap(float(ours.result.objective), run.result.objective))) <= 10 * ACCURACY:
            found.append((run.warm, built.first + run.first, error))
    warm, first, error = min(found)
    times = {"our_ms": 1e3 * ours.warm, "peer_ms": 1e3 * warm, "our_first_s": ours.first}
    return {"ratio": warm / ours.warm, **times, "peer_first_s": first, "gap": error}


EFFORT, WITH_PROFIT = ("lake-albert-effort", peers.albert_effort), ["final_state", "objective"]
WARM: dict[str, Callable[[], dict[str, Any]]] = {
    "plain call": lambda: peers.ensemble_job(*EFFORT, None, 1),
    "final states": lambda: peers.ensemble_job(*EFFORT, ["final_state"], 1),
    "saturating": lambda: peers.ensemble_job(
        "lake-victoria-two-prey", peers.two_prey, WITH_PROFIT, 4
    ),
    "fixed catch": lambda: peers.ensemble_job(
        "lake-albert-yield", peers.albert_yield, WITH_PROFIT, 1, control=[1.0, 0.1, 1.0]
    ),
    "bootstrap": peers.bootstrap,
    "optimize": optimum,
}


def cold(name: str) -> dict[str, Any]:
    """A whole command from an empty cache, over the time that Python takes to import Diffrax."""
    with tempfile.TemporaryDirectory() as folder:
        with open(f"{folder}/cod.toml", "w") as file:
            file.write(TYPED)

        def seconds(*arguments: str, repeats: int) -> float:
            def run() -> None:
                cache = {"JAX_COMPILATION_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
                command = [sys.executable, *arguments]
                subprocess.run(
                    command, cwd=folder, env=os.environ | cache, check=True, capture_output=True
                )

            timing = timed(run, repeats)
            return min(timing.first, timing.warm)

        importing = seconds("-c", "import diffrax", repeats=2)
        ours = seconds("-m", "jaxfish", *COMMANDS[name].split(), repeats=int(name != "advise"))
    return {"command": name, "seconds": ours, "over_the_import": ours / importing}


def main() -> None:
    parser, names = argparse.ArgumentParser(description=__doc__), [*COMMANDS, *WARM]
    parser.add_argument("--only", nargs="+", choices=names, default=names, metavar="NAME")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    given = parser.parse_args()
    record: dict[str, Any] = {"cold": [cold(name) for name in COMMANDS if name in given.only]}
    jaxfish.configure(cache=False)
    record["warm"] = [{"work": name, **WARM[name]()} for name in WARM if name in given.only]
    report({"machine": machine()} | record, as_json=given.json)


if __name__ == "__main__":
    main()
