"""What users may rely on for good. Run this file to print the current list."""

import ast
import collections
import dataclasses
import enum
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import equinox as eqx

import jaxfish
from jaxfish.cli.program import program

LAYERS = "core kernels models integration analysis control symbolic studies policies fitting advice"
LAYERS += " io plot report explorer reproduce cli"


def describe_call(name, function):
    """A line for each parameter, so that adding a keyword changes no existing line."""
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else f"argument {place}"
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        yield f"{name}: {where} {parameter.name}{default}"


def describe(name, thing):
    yield name
    if inspect.isfunction(thing):
        yield from describe_call(name, thing)
    elif isinstance(thing, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif dataclasses.is_dataclass(thing):
        # Results are read, and everything else is also built.
        if not hasattr(thing, "ok") and not inspect.isabstract(thing):
            yield from describe_call(name, thing.__init__)
        for member in sorted({*dir(thing), *(field.name for field in dataclasses.fields(thing))}):
            if not member.startswith("_"):
                yield f"{name}.{member}"
                if inspect.isroutine(method := getattr(thing, member, None)):
                    yield from describe_call(f"{name}.{member}", method)


def surface():
    for module in (jaxfish, jaxfish.models, jaxfish.plot):
        for name in sorted(module.__all__):
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    for name in program.list_commands(None):
        for parameter in program.get_command(None, name).params:
            choices = getattr(parameter.type, "choices", [""])
            yield from (
                f"jaxfish {name} {flag} {choice}".strip()
                for flag in parameter.opts
                if flag.startswith("-")
                for choice in choices
            )


def test_the_public_surface_is_the_pinned_one():
    def lines(text):
        """`**options` has no place: a keyword added before it changes nothing for a caller."""
        return set(re.sub(r"argument \d+ options$", "options", text, flags=re.M).splitlines())

    pinned = lines((Path(__file__).parent / "stored/api.txt").read_text())
    current = lines("\n".join(surface()))
    # An argument that was required may gain a default, since every old call still gives it.
    required = {line.partition(" = ")[0] for line in current}
    assert pinned - current - required == set(), "these would break users' programs"
    assert current - pinned == set(), "pin what is new, if it is meant to be public for good"


def test_dataclasses_replace_copies_a_problem_with_a_change():
    problem = jaxfish.load_scenario("clark").problem
    changed = dataclasses.replace(problem, discount=0.2, horizon=float("inf"))
    assert eqx.tree_equal(changed, problem.set(discount=0.2, horizon=float("inf")))


def test_imports_go_one_way_and_diffrax_has_one_door():
    order, root = LAYERS.split(), Path(jaxfish.__file__).parent
    assert sorted(order) == sorted(path.parent.name for path in root.glob("*/__init__.py"))
    for rank, layer in enumerate(order):
        for path in (root / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                if isinstance(node, ast.Import | ast.ImportFrom):
                    prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                    for package, *inner in (
                        (prefix + alias.name).split(".") for alias in node.names
                    ):
                        assert package != "diffrax" or layer == "integration", path
                        assert package != "sympy" or layer == "symbolic", path
                        if package == "jaxfish" and layer not in order[-2:]:
                            assert inner[0] in order[: rank + 1], path


def test_the_import_path_that_released_docs_gave_still_works():
    code = "from jaxfish.fit.run import fit; import jaxfish; assert jaxfish.fit is fit"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_no_modules_import_each_other():
    root, graph = Path(jaxfish.__file__).parent, {}
    for path in root.rglob("[!_]*.py"):
        nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        graph[".".join(path.relative_to(root.parent).with_suffix("").parts)] = {
            name
            for node in nodes
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
        }
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > 100


def test_no_two_public_classes_share_a_name():
    sources = (path.read_text("utf-8") for path in Path(jaxfish.__file__).parent.rglob("*.py"))
    counts = collections.Counter(re.findall(r"^class ([A-Z]\w*)", "\n".join(sources), re.M))
    assert len(counts) > 100 and not [name for name, count in counts.items() if count > 1]


if __name__ == "__main__":
    print(*surface(), sep="\n")
