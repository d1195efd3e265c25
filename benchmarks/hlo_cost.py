"""A compiled GPU program's kernels, memory traffic and waits for the host, read from its HLO."""

import functools
import math
import re
from typing import NamedTuple

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_FREE |= {"async-done", "copy-done", "after-all", "add-dependency"}
_INSTRUCTION = re.compile(r"\s*(ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(?:, (.*))?$")


class Cost(NamedTuple):
    """Each is multiplied by the trip counts of the loops around it. A loop of unknown length
    counts one turn, and a conditional its costlier branch. Both wait for the host."""

    kernels: int = 0
    traffic: int = 0
    waits: int = 0

    def plus(self, other: "Cost", times: int = 1) -> "Cost":
        return Cost(*(own + times * more for own, more in zip(self, other, strict=True)))


class Instruction(NamedTuple):
    is_root: bool
    size: int
    operation: str
    operands: list[str]
    attributes: str


Computation = dict[str, Instruction]


def _size(shape: str) -> int:
    return sum(
        math.prod(int(n) for n in sizes.split(",") if n) * (int(bits or 8) // 8 or 1)
        for bits, sizes in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shape)
    )


def _parse(text: str) -> tuple[dict[str, Computation], str]:
    computations: dict[str, Computation] = {}
    entry, current = "", {}
    for line in re.sub(r"/\*.*?\*/", "", text).splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
            current = computations[header[2]] = {}
            entry = header[2] if header[1] else entry
        elif found := _INSTRUCTION.match(line):
            root, name, shape, operation, operands, rest = found.groups()
            names = re.findall(r"%([^\s,]+)", operands)
            current[name] = Instruction(bool(root), _size(shape), operation, names, rest or "")
    return computations, entry


def _fusion_traffic(fused: Computation) -> int:
    """A kernel reads only the slices that it takes of an array, and updates an array in place."""

    def read(name: str) -> int:
        total = 0
        for user_name, user in fused.items():
            if name not in user.operands:
                continue
            is_first = user.operands[0] == name
            if user.operation == "bitcast":
                total += read(user_name)
            elif is_first and user.operation in ("slice", "dynamic-slice"):
                total += user.size
            elif not (is_first and user.operation in ("dynamic-update-slice", "scatter")):
                total += fused[name].size
        return min(total, fused[name].size)

    def written(name: str) -> int:
        own = fused[name]
        if own.operation in ("tuple", "bitcast"):
            return sum(map(written, own.operands))
        if own.operation == "dynamic-update-slice":
            inner = fused[own.operands[0]].operation == "dynamic-update-slice"
            return fused[own.operands[1]].size + (written(own.operands[0]) if inner else 0)
        return 2 * fused[own.operands[-1]].size if own.operation == "scatter" else own.size

    inputs = sum(read(name) for name, each in fused.items() if each.operation == "parameter")
    return inputs + sum(written(name) for name, each in fused.items() if each.is_root)


def cost_of(text: str) -> Cost:
    computations, entry = _parse(text)

    @functools.cache
    def of(name: str) -> Cost:
        total, own = Cost(), computations[name]
        for each in own.values():
            called = [n for n in re.findall(r"%([^\s,}]+)", each.attributes) if n in computations]
            if each.operation in _FREE:
                continue
            if each.operation == "while":
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', each.attributes)
                body = of(re.findall(r"body=%([^\s,]+)", each.attributes)[0])
                total = (
                    total.plus(body, int(trips[1]))
                    if trips
                    else total.plus(body).plus(Cost(1, 0, 1))
                )
            elif each.operation == "conditional":
                total = total.plus(max(map(of, called))).plus(Cost(waits=1))
            elif each.operation in ("call", "async-start"):
                total = total.plus(of(called[0]))
            elif each.operation == "fusion":
                total = total.plus(Cost(1, _fusion_traffic(computations[called[0]])))
            else:
                total = total.plus(Cost(1, each.size + sum(own[n].size for n in each.operands)))
        return total

    return of(entry)
