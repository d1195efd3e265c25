"""`jaxfish scenarios`."""

import json
import tomllib

import click

from jaxfish.core.errors import unknown
from jaxfish.io.builtin import builtin_paths


@click.command("scenarios")
@click.argument("name", required=False)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object and nothing else.")
def command(name: str | None, as_json: bool) -> None:
    """List the built-in scenarios, or print one as a file to start from.

    \b
    Example:
      jaxfish scenarios lake-albert-effort > my-lake.toml
    """
    texts = {key: path.read_text(encoding="utf-8") for key, path in builtin_paths().items()}
    if name is None:
        about = {key: tomllib.loads(text)["description"] for key, text in texts.items()}
        record = {"scenarios": [{"name": key, "description": about[key]} for key in about]}
        width = max(map(len, about))
        summary = "\n".join(f"{key:{width}}  {about[key]}" for key in about)
    elif name in texts:
        record, summary = tomllib.loads(texts[name]), texts[name].rstrip()
    else:
        raise unknown("scenario", name, texts)
    click.echo(json.dumps(record) if as_json else summary)
