"""What Griffe, which reads the docstrings, must be told about this project's habits."""

import dataclasses
import inspect
import re

import griffe

import jaxfish


class HouseStyle(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is None:
            return
        # Griffe shows a doctest as code only under the plural heading.
        text = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
        # In "lower, upper: ...", it would take the second name for the type of the first.
        shared = re.compile(r"(?m)^    \w+(, \w+)+:")
        obj.docstring.value = shared.sub(lambda found: found[0].replace(", ", ",\u00a0"), text)

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        if cls.name == "Status":
            rows = [f"| {each.value} | `{each.name}` | {each.message} |" for each in jaxfish.Status]
            table = ["", "| Code | Name | Message |", "|---|---|---|", *rows]
            cls.docstring.value = "\n".join([cls.docstring.value, *table])
        # Equinox makes a constructor from a class's fields, which the source does not show.
        built = getattr(jaxfish, cls.name, None) or getattr(jaxfish.models, cls.name, None)
        if "__init__" in cls.members or not dataclasses.is_dataclass(built):
            return
        if hasattr(built, "ok") or inspect.isabstract(built) or built is jaxfish.Rule:
            return  # Users read or subclass these, and do not build them.
        parameters = [
            griffe.Parameter(
                each.name,
                kind=griffe.ParameterKind[each.kind.name.lower()],
                default=None if each.default is each.empty else repr(each.default),
            )
            for each in inspect.signature(built.__init__).parameters.values()
        ]
        constructor = griffe.Function("__init__", parameters=griffe.Parameters(*parameters))
        cls.set_member("__init__", constructor)
