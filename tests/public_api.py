"""The public names and arguments, as lines of text. `make docs` adds new ones to public_api.txt and removes none.

A new package joins by being named in `MODULES`, and having an `__all__`.
"""

import dataclasses
import importlib
import inspect
import pkgutil
import sys
from inspect import Parameter
from pathlib import Path

MODULES = ["bcv", "bcv.blobs", "bcv.modules.sql", "bcv.spaces", "bcv.testing"]
LISTING = Path(__file__).with_suffix(".txt")


def describe(name, value):
    """As `name(required, optional=, *, keyword=)`."""
    if not (inspect.isfunction(value) or inspect.ismethod(value)):
        return name
    words = []
    for parameter in inspect.signature(value).parameters.values():
        is_variadic = parameter.kind in (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)
        if parameter.name != "self" and not parameter.name.startswith("_") and not is_variadic:
            words += ["*"] * (parameter.kind is Parameter.KEYWORD_ONLY and "*" not in words)
            words.append(parameter.name + "=" * (parameter.default is not Parameter.empty))
    return f"{name}({', '.join(words)})"


def members(cls):
    own = [base for base in cls.__mro__ if base.__module__.partition(".")[0] == "bcv"]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(cls):
        # Users read these records and do not make them, so a new field may be required.
        names = names - {"__init__"} | {field.name for field in dataclasses.fields(cls)}
    return [name for name in names if name == "__init__" or not name.startswith(("_", "test_"))]


def current():
    lines = {}
    for module in MODULES:
        for name in (f"{module}.{name}" for name in importlib.import_module(module).__all__):
            value = pkgutil.resolve_name(name)
            lines[name] = describe(name, value)
            for member in members(value) if inspect.isclass(value) else ():
                lines[f"{name}.{member}"] = describe(f"{name}.{member}", getattr(value, member, None))
    return lines


def promised():
    return {line.partition("(")[0]: line for line in LISTING.read_text().splitlines()}


def still_serves(old, new):
    """Whether every call that fitted `old` fits `new`."""
    if new is None or ("(" in old) != ("(" in new):
        return False
    (old_order, old_names), (new_order, new_names) = arguments(old), arguments(new)
    return (
        new_order[: len(old_order)] == old_order
        and old_names.keys() <= new_names.keys()
        and all(is_optional or old_names.get(name) is False for name, is_optional in new_names.items())
    )


def arguments(line):
    """The positional names in order, and for every name whether it is optional."""
    words = [word for word in line.partition("(")[2].rstrip(")").split(", ") if word]
    names = [word.rstrip("=") for word in words]
    positional = names[: names.index("*")] if "*" in names else names
    return positional, {word.rstrip("="): word.endswith("=") for word in words if word != "*"}


def broken_promises():
    now = current()
    return [
        f"{old} is now {now.get(name, 'gone')}"
        for name, old in promised().items()
        if not still_serves(old, now.get(name))
    ]


if __name__ == "__main__":
    if broken := broken_promises():
        sys.exit("\n".join(broken))
    LISTING.write_text("".join(f"{line}\n" for _, line in sorted(current().items())))
