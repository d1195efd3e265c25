"""Where the built-in scenarios are. Listing them needs no JAX."""

from pathlib import Path

TEMPLATE = Path(__file__).with_name("examples") / "template.toml"


def builtin_paths() -> dict[str, Path]:
    return {
        path.stem: path for path in sorted(Path(__file__).with_name("scenarios").glob("*.toml"))
    }
