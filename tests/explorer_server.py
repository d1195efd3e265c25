"""An explorer on a thread of the test process, where it shares the programs that tests compile."""

import contextlib
import http.client
import json
import re
import threading
from pathlib import Path

import jaxfish
from jaxfish.explorer.library import Library
from jaxfish.explorer.server import HOST, Explorer

ALBERT = "lake-albert-effort"
README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
COD = re.search(r"```toml\n(.*?)```", README, re.S)[1]


@contextlib.contextmanager
def serving(source=ALBERT, scenario=None, python=None):
    scenario = scenario or jaxfish.load_scenario(source)
    explorer = Explorer(Library.starting_with(str(source), scenario, python), 0)
    thread = threading.Thread(target=explorer.run)
    thread.start()
    try:
        yield explorer
    finally:
        explorer.stop()
        thread.join()
        assert explorer.worker.stop(patience=120)


@contextlib.contextmanager
def reply_to(port, path, body=None, headers=None):
    """The response, still unread. With a body the request is a POST."""
    with contextlib.closing(http.client.HTTPConnection(HOST, port, timeout=300)) as connection:
        content = json.dumps(body) if isinstance(body, dict | list) else body
        sent = ({} if body is None else {"Content-Type": "application/json"}) | (headers or {})
        connection.request("GET" if body is None else "POST", path, content, sent)
        with connection.getresponse() as response:
            yield response


def ask(explorer, question, edits=None, name=ALBERT, **more):
    """The last line of the reply: the answer itself, or else the error and its fields."""
    body = {"name": str(name), "edits": edits or {}, **more}
    with reply_to(explorer.port, f"/api/{question}", body) as response:
        last = json.loads(response.read().splitlines()[-1])
    return last.get("answer", last)
