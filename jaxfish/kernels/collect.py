"""Collecting like terms: x (r (1 - x/K) + a x + b y) - q x becomes x (c0 + c1 x + c2 y).

The coefficients depend on the parameters alone, so they leave the time loop. A model's equations
are read as polynomials in whatever is not a sum or a product, and written back by Horner's rule.
"""

import collections
import functools
from collections.abc import Collection, Sequence

from jaxfish.kernels.graph import Graph

# From each monomial, the sorted nodes of its factors, to the node of its coefficient.
Polynomial = dict[tuple[int, ...], int]
_MOST_TERMS = 64


def collect(graph: Graph, targets: Sequence[int], exact: Collection[int]) -> list[int]:
    """Equivalents of the targets, if those take fewer operations. `exact` nodes are left alone."""
    collector = _Collector(graph)
    for index in graph.ancestors(targets):
        collector.read(index, index in exact)
    collected = [collector.written(target) for target in targets]
    return min(list(targets), collected, key=functools.partial(_cost, graph))


def _cost(graph: Graph, targets: Sequence[int]) -> int:
    return sum(graph.nodes[index].varying for index in graph.ancestors(targets))


class _Collector:
    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.polynomials: dict[int, Polynomial] = {}
        # A difference such as K - x is kept whole, so that it is exactly zero at x = K. It is
        # opened only in a sum with another variable, whose rounding would spoil that anyway.
        self.differences: dict[int, Polynomial] = {}

    def read(self, index: int, is_exact: bool) -> None:
        graph, node = self.graph, self.graph.nodes[index]
        parts = [self.polynomials[operand] for operand in node.operands]
        if not node.varying:
            self.polynomials[index] = {(): index}
            return
        found: Polynomial | None = None
        if node.dtype.kind == "f" and not is_exact:
            if node.op in ("add", "sub", "neg"):
                last = parts[-1] if node.op == "add" else self._negated(parts[-1])
                found = self._opened(self._sum([*parts[:-1], last]))
            elif node.op == "mul" and min(map(len, parts)) == 1:
                found = self._product(*parts)
        if found is None or len(found) > _MOST_TERMS:
            operands = node.operands if is_exact else [self.written(each) for each in node.operands]
            whole = graph.operation(node.op, *operands, equation=node.detail) if operands else index
            found = self._variable(whole)
        elif node.op in ("add", "sub") and sorted(map(len, found)) == [0, 1]:
            self.differences[whole := self._horner(found)] = found
            found = self._variable(whole)
        self.polynomials[index] = found

    def written(self, index: int) -> int:
        return self._horner(self.polynomials[index])

    def _variable(self, index: int) -> Polynomial:
        return {(index,): self.graph.constant(1, self.graph.nodes[index].dtype)}

    def _times(self, one: int, other: int) -> int:
        if self.graph.equals(one, 1) or self.graph.equals(other, 1):
            return other if self.graph.equals(one, 1) else one
        return self.graph.operation("mul", one, other)

    def _negated(self, terms: Polynomial) -> Polynomial:
        return {key: self.graph.operation("neg", value) for key, value in terms.items()}

    def _sum(self, parts: Sequence[Polynomial]) -> Polynomial:
        total: Polynomial = {}
        for key, value in (term for part in parts for term in part.items()):
            total[key] = self.graph.operation("add", total[key], value) if key in total else value
        return total

    def _product(self, one: Polynomial, other: Polynomial) -> Polynomial:
        return {
            tuple(sorted(a + b)): self._times(x, y)
            for a, x in one.items()
            for b, y in other.items()
        }

    def _opened(self, terms: Polynomial) -> Polynomial:
        def inside(factor: int) -> Polynomial:
            return self.differences.get(factor) or self._variable(factor)

        linear = {key: inside(key[0]) for key in terms if len(key) == 1}
        if len({key for each in linear.values() for key in each} - {()}) < 2:
            return terms
        return self._sum(
            [
                self._product({(): c}, linear[key]) if key in linear else {key: c}
                for key, c in terms.items()
            ]
        )

    def _horner(self, terms: Polynomial) -> int:
        counts = collections.Counter(factor for key in terms for factor in sorted(set(key)))
        if not counts:
            return terms[()]
        common = counts.most_common(1)[0][0]
        rest = {key: value for key, value in terms.items() if common not in key}
        quotient = {
            key[: key.index(common)] + key[key.index(common) + 1 :]: value
            for key, value in terms.items()
            if common in key
        }
        inner = self._horner(quotient)
        node = self.graph.nodes[inner]
        if rest and node.op == "neg" and self.graph.equals(node.operands[0], 1):
            return self.graph.operation("sub", self._horner(rest), common)
        product = self._times(common, inner)
        return self.graph.operation("add", self._horner(rest), product) if rest else product
