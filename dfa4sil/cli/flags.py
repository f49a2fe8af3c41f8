"""The library's advice in the words of the command line.

Each piece of Python in a message is parsed, so that its values come out as a shell takes them. It
becomes a flag only if some command has that flag; otherwise it is marked as Python.
"""

import ast
import re
import shlex
from functools import cache
from typing import Any

from dfa4sil.cli.app import app

# Quoted text comes first and is kept: it is the user's own, even if it looks like an option.
_MENTION = re.compile(
    r"(?<![\w=])'[^'\n]*'(?!\w)|`(?P<ticked>[a-z_]+)=?`|(?<![\w(/:.-])(?:"
    r"(?P<named>[a-z_]+)=|"
    r"(?:(?:study|Study|analysis|dfa4sil)\.)+(?P<member>[a-z_]+)|"
    r"(?P<bare>[a-z]+(?:_[a-z]+)+|^[a-z]+(?= must )|"
    r"(?:transform|censor|select|join)(?=\())(?![\w/]|\.\w))"
)
_RENAMED = {"n_factors": "factors"}
# Each method of a Study, and the flags of its arguments in their order.
_METHODS = {
    "bin_times": {"width": "bin_times", "rule": "bin_rule"},
    "transform": {
        "kind": "transform",
        "biomarkers": "transform_only",
        "pseudocount": "pseudocount",
    },
    "regress_out": {"names": "regress_out"},
    "drop_rare_biomarkers": {"min_fraction": "min_fraction"},
    "drop_sparse_visits": {"min_biomarkers": "min_biomarkers"},
    "select": {"biomarkers": "biomarkers"},
    "censor": {"lower": "censor_lower", "upper": "censor_upper"},
}
_COMMANDS = {
    "read_study": "dfa4sil check",
    "redundant_biomarkers": "dfa4sil check",
    "cross_validate": "dfa4sil cv",
    "lead_lag": "dfa4sil lead-lag",
}
SHEET_OPTIONS = {
    "samples": "samples_sheet",
    "covariate_table": "covariate_sheet",
    "biomarker_table": "biomarker_sheet",
}
_PHRASES = {
    "ones with biomarkers=[...]": "ones with --transform-only",
    'penalty (or "cv")': "--penalty",
    "Give StEM more `iterations`": "Give it more, as in --engine stem:iterations=1000",
    "drop_sparse_visits()": "--min-biomarkers 1",
    "min_biomarkers or min_fraction": "--min-biomarkers",
    "in a dictionary in missing=": "as in --missing COLUMN=CODE",
    ", or call dfa4sil.register": "",
    "that Fit.save wrote": "that `dfa4sil fit` or Fit.save wrote",
}


@cache
def _flags_of(command: str) -> frozenset[str]:
    arguments = app[command].assemble_argument_collection()
    return frozenset(name for argument in arguments for name in argument.names)


def _flag(name: str) -> str | None:
    flag = "--" + _RENAMED.get(name, name).replace("_", "-")
    known = any(flag in _flags_of(command) for command in app if not command.startswith("-"))
    return flag if known else None


def as_flags(message: str) -> str:
    """A message from the library, with `date_order='dmy'` as `--date-order 'dmy'`."""
    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    parts, done = [], 0
    while found := _MENTION.search(message, done):
        text, end = _translate(found, message)
        parts += [message[done : found.start()], text]
        done = end
    return "".join([*parts, message[done:]])


def _translate(found: re.Match[str], message: str) -> tuple[str, int]:
    """The words for one mention, and where it ends."""
    if name := found["named"]:
        value, end = _expression(message, found.end())
        if _flag(name) is None:
            return message[found.start() : end], end
        return _option(name, value), end
    name = found["ticked"] or found["member"] or found["bare"]
    if name is None:
        return found[0], found.end()
    call, end = None, found.end()
    if message[end : end + 1] == "(" and not found["ticked"]:
        call, end = _expression(message, end - len(name))
        end = end if isinstance(call, ast.Call) else found.end()
    if isinstance(call, ast.Call):
        words = _call(name, call)
    elif message[end : end + 1] == "(":
        words = None
    elif name in _COMMANDS:
        words = f"`{_COMMANDS[name]}`"
    elif found[0] == f"dfa4sil.{name}":
        words = None  # a flag of a function's name does less: --join reads all tables alike
    else:
        words = _flag(next(iter(_METHODS.get(name, {"": name}).values())))
    python = message[found.start() : end]
    is_code = found["member"] or isinstance(call, ast.Call)
    return words or (f"Python's {python}" if is_code else python), end


def _expression(message: str, start: int) -> tuple[ast.expr | None, int]:
    """The literal, name or call that begins at `start`, and its end."""
    head = re.compile(r"""-?\d+(?:\.\d+)?(?:e-?\d+)?|[\w.]*[(\[{'"]|\w+""").match(message, start)
    if head is None:
        return None, start
    closer = dict(zip("([{'\"", ")]}'\"", strict=True)).get(head[0][-1])
    ends = [head.end()]
    if closer:
        ends = [i + 1 for i in range(head.end(), len(message)) if message[i] == closer]
    for end in ends:
        try:
            return ast.parse(message[start:end], mode="eval").body, end
        except (SyntaxError, ValueError):
            continue
    return None, start


def _call(name: str, call: ast.Call) -> str | None:
    named = {str(keyword.arg): keyword.value for keyword in call.keywords}
    if name == "read_study" and call.args:
        table = call.args[0]
        file = shlex.quote(str(table.value)) if isinstance(table, ast.Constant) else "TABLE"
        return " ".join([_COMMANDS[name], file, *map(_option, named, named.values())])
    flags = _METHODS.get(name, {})
    given = dict(zip(flags, call.args, strict=False)) | named
    options = {flags.get(argument, argument): value for argument, value in given.items()}
    if not flags or not options or not all(map(_flag, options)):
        return None
    return " ".join(map(_option, options, options.values()))


def _option(name: str, node: ast.expr | None) -> str:
    flag = str(_flag(name))
    if isinstance(node, ast.Name):
        return f"{flag} {node.id.upper()}"
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        # A plugin, such as Trend(by="arm").
        settings = ",".join(f"{k.arg}={ast.unparse(k.value).strip(chr(39))}" for k in node.keywords)
        return f"{flag} {shlex.quote(f'{node.func.id.lower()}:{settings}'.rstrip(':'))}"
    try:
        value = ... if node is None else ast.literal_eval(node)
    except ValueError:
        value = ...
    if value is ... or value == [...]:
        return flag
    if isinstance(value, bool):
        return flag if value else f"--no-{flag[2:]}"
    if isinstance(value, tuple) and name in SHEET_OPTIONS:
        return f"{flag} {_quoted(value[0])} {_flag(SHEET_OPTIONS[name])} {_quoted(value[1])}"
    if name == "sheet" and isinstance(value, int):
        return f"--sheet-index {value}"
    if isinstance(value, dict | list):
        value = [word for item in _items(value) for word in _pairs(item)]
    if not isinstance(value, list | tuple):
        return f"{flag} {_quoted(value)}"
    if name == "biomarker_column":
        return " ".join(f"{flag} {_quoted(item)}" for item in value)
    joined = ",".join(_cell(_word(item)) for item in value)
    return f"{flag} {_quoted(value[0] if len(value) == 1 and joined == str(value[0]) else joined)}"


def _pairs(value: Any) -> list[Any]:
    if not isinstance(value, dict):
        return [value]
    return [f"{key}={_word(one)}" for key, item in value.items() for one in _items(item)]


def _items(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _word(value: Any) -> str:
    return "TIME" if value is ... else "none" if value is None else str(value)


def _cell(text: str) -> str:
    """One item of a list, quoted as in a CSV file if it must be."""
    return '"' + text.replace('"', '""') + '"' if re.search('[,"]', text) else text


def _quoted(value: Any) -> str:
    if not isinstance(value, str):
        return str(value)
    return "'" + value.replace("'", "'\\''") + "'"
