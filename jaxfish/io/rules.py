"""Rule files: a feedback rule as JSON. A file holds numbers and names, and never runs code."""

import dataclasses
import json
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxfish.core.arrays import as_floats
from jaxfish.core.errors import InputError, unknown
from jaxfish.io.files import FilePath, decode, read_bytes, to_json, write_text
from jaxfish.policies.rules import KINDS, SIMPLE_KINDS, Network, Rule, Simple, feature_count

FORMAT = 1
_MAX_MEGABYTES = 50
_SIMPLE = ("weights", "stock", "is_catch", "is_reversed")


def rule_record(rule: Rule) -> dict[str, Any]:
    record = {"format": FORMAT, "kind": rule.kind, "description": repr(rule)}
    record |= {name.lstrip("_"): value for name, value in vars(rule).items() if name != "_shape"}
    if isinstance(shape := rule._shape, Simple):
        return record | {name: getattr(shape, name) for name in _SIMPLE}
    return record | {
        "layers": [{"weight": each.weight, "bias": each.bias} for each in shape.weights.layers]
    }


def save_rule(rule: Rule, path: FilePath) -> None:
    """Write a feedback rule as JSON, for `load_rule` and `jaxfish simulate --rule`.

    Args:
        rule: The `policy` of what `optimize_feedback` returned.
        path: The JSON file to write. One that exists is replaced.

    Example:
        >>> problem = load_scenario("noisy-stock").problem.set(horizon=20, intervals=20)
        >>> found = optimize_feedback(problem, rules="constant", steps=40)
        >>> save_rule(found.policy, "rule.json")
        >>> load_rule("rule.json").kind
        'constant'
    """
    if not isinstance(rule, Rule):
        raise InputError(f"only a Rule can be saved as one, not a {type(rule).__name__}")
    write_text(path, to_json(rule_record(rule)) + "\n")


def load_rule(path: FilePath) -> Rule:
    """Read a rule that `save_rule` or `jaxfish feedback --out` wrote.

    Args:
        path: The JSON file.

    Returns:
        A `Rule`. Call it with a time and a state, or give it to `simulate` as the control.

    Example:
        >>> problem = load_scenario("noisy-stock").problem.set(horizon=20, intervals=20)
        >>> found = optimize_feedback(problem, rules="constant", steps=40)
        >>> save_rule(found.policy, "rule.json")
        >>> load_rule("rule.json").kind
        'constant'
    """
    content = read_bytes(path, _MAX_MEGABYTES)
    try:
        return _from_record(json.loads(decode(content)[0]))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except KeyError as error:
        raise InputError(f"{path}: not a whole rule file: it lacks {error}") from None
    except (ValueError, TypeError, RecursionError):
        raise InputError(f"{path}: not a rule file, or a damaged one") from None


def _numbers(
    table: dict[str, Any], key: str, shape: tuple[int, ...], is_positive: bool = False
) -> Any:
    values = np.asarray(as_floats(key, np.array(table[key], float)))
    if values.shape != shape or not np.all(
        np.isfinite(values) & ((values > 0) | (not is_positive))
    ):
        kind = "positive" if is_positive else "finite"
        raise InputError(f"{key} must hold {kind} numbers in the shape {shape}")
    return values


def _from_record(record: dict[str, Any]) -> Rule:
    if record["format"] != FORMAT:
        raise InputError(f"format {record['format']!r} is not known; this jaxfish reads {FORMAT}")
    if (kind := record["kind"]) not in KINDS:
        raise unknown("kind of rule", kind, KINDS)
    states, controls = (tuple(map(str, record[key])) for key in ("states", "controls"))
    n, m = (len(states),), (len(controls),)
    rule = Rule(
        None,  # type: ignore[arg-type]
        _numbers(record, "lower", m),
        _numbers(record, "upper", m),
        _numbers(record, "size", n, True),
        _numbers(record, "spread", n, True),
        None if record["horizon"] is None else _numbers(record, "horizon", (), True),
        _numbers(record, "cycles", (len(record["cycles"]),), True),
        states,
        controls,
        bool(record["holds"]),
        float(_numbers(record, "step", (), True)),
    )
    if kind != "network":
        shapes = ((3, *m), (*m, *n), m, m)
        weights, stock, *flags = (
            _numbers(record, *each) for each in zip(_SIMPLE, shapes, strict=True)
        )
        simple = Simple(
            weights, np.asarray(SIMPLE_KINDS.index(kind)), stock, *(x != 0 for x in flags)
        )
        return dataclasses.replace(rule, _shape=simple)

    def arrays(network: Network) -> list[Any]:
        return [array for layer in network.weights.layers for array in (layer.weight, layer.bias)]

    blank = Network.around(np.full(m, 0.5), feature_count(rule), jax.random.key(0))
    stored = [(layer, key) for layer in record["layers"] for key in ("weight", "bias")]
    values = [_numbers(*at, like.shape) for at, like in zip(stored, arrays(blank), strict=True)]
    return dataclasses.replace(rule, _shape=eqx.tree_at(arrays, blank, values))
