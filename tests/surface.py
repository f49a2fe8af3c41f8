"""The public names, signatures and flags, as plain data.

At a release, `python tests/surface.py > tests/release/VERSION/surface.json` freezes them.
"""

import inspect
import json
import typing
from importlib import import_module

_PACKAGES = ["analysis", "datasets", "interfaces", "plots", "simulation", "testing"]
_KINDS = ["kernels", "means", "priors", "residuals", "engines", "alignment", "time_grids"]
_KINDS += ["likelihoods"]
MODULES = [
    "dfa4sil",
    *(f"dfa4sil.{name}" for name in _PACKAGES),
    *(f"dfa4sil_plugins.{kind}" for kind in _KINDS),
]
REQUIRED, OBJECT = "<required>", "<object>"


def _plain(default):
    if default is inspect.Parameter.empty:
        return REQUIRED
    return default if isinstance(default, bool | int | float | str | None) else OBJECT


def _parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # an exception that has no __init__ of its own
        return {}
    return {p.name: [p.kind.name.lower(), _plain(p.default)] for p in found}


def _ours(value):
    return str(getattr(value, "__module__", "")).startswith("dfa4sil")


def _describe(name, value):
    if not _ours(value) or not callable(value) or not hasattr(value, "__name__"):
        yield name, {}
    elif not isinstance(value, type):
        yield name, {"parameters": _parameters(value)}
    else:
        bases = [base.__name__ for base in value.__mro__[1:]]
        abstract = sorted(getattr(value, "__abstractmethods__", ()))
        yield name, {"parameters": _parameters(value), "bases": bases, "abstract": abstract}
        members = set(dir(value)) - set(dir(Exception))
        for base in value.__mro__:
            members |= set(inspect.get_annotations(base))
        for member in sorted(members):
            if not member.startswith("_"):
                own = getattr(value, member, None)
                described = {"parameters": _parameters(own)} if inspect.isfunction(own) else {}
                yield f"{name}.{member}", described


def _public(module):
    if module.__name__ == "dfa4sil":
        return {*dir(module), "compare", "cross_validate", "simulate"}
    return module.__all__


def _choices(hint):
    if typing.get_origin(hint) is typing.Literal:
        return list(typing.get_args(hint))
    return [choice for part in typing.get_args(hint) for choice in _choices(part)]


def _commands():
    from dfa4sil.cli.commands import app

    for command in app:
        if command.startswith("-"):
            continue
        yield f"dfa4sil {command}", {}
        for argument in app[command].assemble_argument_collection():
            for name in () if argument.children else argument.names:
                default = REQUIRED if argument.required else _plain(argument.field_info.default)
                flag = {
                    "default": default,
                    # Versions of cyclopts count a `bool | None` differently, and parse it alike.
                    "switch": not argument.token_count()[0] and default is not None,
                    "place": argument.index,
                }
                label = name if argument.index is None else f"argument {argument.index + 1}"
                yield f"dfa4sil {command} {label}", flag | {"choices": _choices(argument.hint)}


def surface():
    import dfa4sil

    found = dict(_commands())
    for module in map(import_module, MODULES):
        for name in sorted(_public(module)):
            found.update(_describe(f"{module.__name__}.{name}", getattr(module, name)))
    for plugin in dfa4sil.plugins().query("package == 'dfa4sil'").itertuples():
        found[f"{plugin.kind}={plugin.name}"] = {}
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
