"""The explorer in a real browser: the time from a slider's move to the new picture.

    python benchmarks/explorer.py [SCENARIO ...] [--moves 60] [--json]

It starts `jaxfish explore` in an empty folder, so it times the package that is installed. Each move
is timed in the page, from the input event to the frame after the one that shows the new optimum and
steady state. The last profit is checked against the command that the page shows.
"""

import argparse
import contextlib
import json
import os
import shlex
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from playwright.sync_api import Page, sync_playwright
from timing import machine, report

JAXFISH = [sys.executable, "-m", "jaxfish"]
SETTLED = "body:is([data-state=converged], [data-state=failed], [data-state=refused])"
# The sliders that are moved in turn. A horizon is left out, since some models compile for each.
SLIDERS = ".of-number:not([data-field*=horizon], [data-field*=intervals]) [type=range]"
MOVE = """async (slider, share) => {
  const began = performance.now();
  const steps = Math.max(1, Math.round(Math.abs(share) * (slider.max - slider.min) / slider.step));
  slider.valueAsNumber += Math.sign(share) * steps * slider.step;
  slider.dispatchEvent(new Event("input", { bubbles: true }));
  const until = (isDone) => new Promise((resolve) => {
    const check = () => isDone() && (observer.disconnect(), resolve());
    const observer = new MutationObserver(check);
    observer.observe(document.body, { attributes: true });
    check();
  });
  const painted = async () => {
    await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
    return performance.now() - began;
  };
  await until(() => !document.querySelector("#answer.stale") || document.querySelector(SETTLED));
  const isWhole = Boolean(document.querySelector(SETTLED));
  const optimum = await painted();
  await until(() => document.querySelector(SETTLED));
  return { optimum, whole: isWhole ? optimum : await painted() };
}""".replace("SETTLED", json.dumps(SETTLED))


@contextlib.contextmanager
def served(scenario: str, folder: str) -> Iterator[str]:
    command = [*JAXFISH, "explore", scenario, "--port", "0", "--no-browser"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield next(word for word in server.stdout.readline().split() if "://" in word)
        finally:
            server.terminate()


def measure(page: Page, scenario: str, moves: int, folder: str) -> dict[str, Any]:
    began = time.perf_counter()
    with served(scenario, folder) as url:
        page.goto(url)
        page.wait_for_selector(SETTLED)
        opening = time.perf_counter() - began
        sliders = page.locator(SLIDERS).all()[:10]
        # Each slider goes up by 2% of its length, and in the next round comes half of the way back.
        shares = [-0.01 if turn // len(sliders) % 2 else 0.02 for turn in range(moves)]
        times = [sliders[i % len(sliders)].evaluate(MOVE, each) for i, each in enumerate(shares)]
        profit = float(page.get_attribute("#profit", "data-value"))
        state = page.get_attribute("body", "data-state")
        _, *arguments = shlex.split(page.locator("#commands code").first.inner_text())
    run = subprocess.run([*JAXFISH, *arguments, "--json"], cwd=folder, capture_output=True)
    whole = sorted(each["whole"] for each in times)
    return {
        "scenario": Path(scenario).name,
        "opens (s)": opening,
        "optimum (ms)": statistics.median(each["optimum"] for each in times),
        "with steady state (ms)": statistics.median(whole),
        "90th percentile (ms)": whole[int(0.9 * len(whole))],
        "state": state,
        "profit": profit,
        "minus the command's": profit - json.loads(run.stdout)["objective"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenarios", nargs="*", default=["lake-albert-effort"])
    parser.add_argument("--moves", type=int, default=60)
    parser.add_argument("--json", action="store_true")
    given = parser.parse_args()
    scenarios = [os.path.abspath(s) if os.path.exists(s) else s for s in given.scenarios]
    chromium = os.environ.get("JAXFISH_CHROMIUM") or shutil.which("chromium")
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as folder:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        rows = []
        for scenario in scenarios:
            with browser.new_page(viewport={"width": 1440, "height": 900}) as page:
                page.set_default_timeout(600_000)
                rows.append(measure(page, scenario, given.moves, folder))
        record = {"machine": machine() | {"chromium": browser.version}, "explorer": rows}
    report(record, as_json=given.json)
    # The command compiles with fewer optimisations, which can change the rounding.
    if any(abs(row["minus the command's"]) > 1e-9 * abs(row["profit"]) for row in rows):
        sys.exit("The page and the command line disagree.")


if __name__ == "__main__":
    main()
