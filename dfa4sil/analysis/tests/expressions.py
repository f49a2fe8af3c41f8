"""The parts of a formula, such as `log(crp + 1)`, worked out without running any as code.

formulaic would hand each to `eval`. Here its syntax tree is walked, and only names of covariates,
constants, arithmetic and the functions below mean anything.
"""

import ast
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.covariates import covariate_kind
from dfa4sil.study.identifiers import as_identifier, natural_key
from dfa4sil.study.wording import listing, quote, suggest

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_OF_NUMBERS: dict[str, Callable[[Any], Any]] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
    "center": lambda x: x - x.mean(),
    "scale": lambda x: (x - x.mean()) / x.std(),
}


def as_levels(column: pd.Series, reference: Any = None) -> pd.Series:
    """Categories named by text, in their natural order, but with any `reference` first."""
    distinct = column.dropna().drop_duplicates().sort_values()
    levels = list(dict.fromkeys(map(as_identifier, distinct)))
    levels = sorted(levels, key=natural_key) if covariate_kind(column) == "text" else levels
    if reference is not None:
        if (first := as_identifier(reference)) not in levels:
            raise Dfa4silError(f"{quote(first)} is not among its levels, {listing(levels)}.")
        levels.sort(key=lambda level: level != first)
    labels = [None if pd.isna(value) else as_identifier(value) for value in column]
    return pd.Series(pd.Categorical(labels, levels))


def _spline(column: pd.Series, df: float = 3) -> pd.Series:
    """Its columns depend on the visits that are left, so it is only marked here."""
    if df not in range(1, 21):
        raise Dfa4silError(f"A spline has from 1 to 20 degrees of freedom, not {df}.")
    column = _numbers(column).copy()
    column.attrs["df"] = int(df)
    return column


_OTHERS: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "C": as_levels,
    "spline": _spline,
    # As patsy and formulaic spell a reference level.
    "Treatment": lambda reference: reference,
    "contr.treatment": lambda base: base,
}


def _numbers(value: Any) -> Any:
    if not isinstance(value, pd.Series):
        return np.float64(value)
    if covariate_kind(value) not in ("number", "boolean"):
        raise Dfa4silError(f"It needs numbers, and gets {listing(value.dropna().unique(), 3)}.")
    if "df" in value.attrs:
        raise Dfa4silError("A spline cannot be part of an expression.")
    return value.astype(float)


class Expressions:
    """Over a table with one row a visit.

    Attributes:
        used: The columns that each expression has read.
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.table, self.used = table, dict[str, set[str]]()

    def column(self, text: str, plain: bool) -> pd.Series:
        """Numbers or categories. A `plain` text is a column's name, whatever it looks like."""
        self._reading = self.used.setdefault(text, set())
        value = self._look_up(text) if plain else self._parsed(text)
        numeric = covariate_kind(value) == "number"
        return value.astype(float) if numeric else as_levels(value)

    def _parsed(self, text: str) -> pd.Series:
        self._quoted = {f"_quoted{i}": name for i, name in enumerate(re.findall("`(.*?)`", text))}
        stand_ins = iter(self._quoted)
        try:
            tree = ast.parse(re.sub("`.*?`", lambda _: next(stand_ins), text), mode="eval")
            with np.errstate(all="ignore"):
                value = self._value(tree.body)
            if not isinstance(value, pd.Series):
                raise Dfa4silError("It names no covariate.")
        except (
            Dfa4silError,
            SyntaxError,
            TypeError,
            ValueError,
            AttributeError,
            OverflowError,
        ) as error:
            raise Dfa4silError(f"Cannot work out {quote(text)} in the formula. {error}") from None
        return value

    def _look_up(self, name: str) -> pd.Series:
        if name not in (known := list(self.table.columns)):
            raise Dfa4silError(
                f"There is no covariate {quote(name)}.{suggest(name, known)} The study has "
                f"{listing(known, 20)}. Name it in covariates=[...] when you read the table, or in "
                "visit_covariates=[...] if it changes from visit to visit."
            )
        self._reading.add(name)
        column = self.table[name]
        if covariate_kind(column) == "date":
            return (column - column.min()) / pd.Timedelta(days=1)
        return column

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=str() | int() | float()):
                return node.value
            case ast.Name() | ast.Attribute():  # R's names hold dots
                name = ast.unparse(node)
                return self._look_up(self._quoted.get(name, name))
            case ast.UnaryOp(op=ast.USub()):
                return -_numbers(self._value(node.operand))
            case ast.BinOp() if type(node.op) in _OPERATORS:
                sides = (_numbers(self._value(side)) for side in (node.left, node.right))
                return _OPERATORS[type(node.op)](*sides)
            case ast.Compare(ops=[op], comparators=[other]) if type(op) in _OPERATORS:
                left, right = self._value(node.left), self._value(other)
                found = _OPERATORS[type(op)](left, right)
                return found.astype("boolean").mask(pd.isna(left) | pd.isna(right))
            case ast.Call():
                return self._call(node)
        raise Dfa4silError(
            "A formula holds only covariates, arithmetic, comparisons and functions."
        )

    def _call(self, node: ast.Call) -> Any:
        name, known = ast.unparse(node.func).removeprefix("np."), [*_OF_NUMBERS, *_OTHERS]
        if name not in known:
            raise Dfa4silError(
                f"There is no function {quote(name)}. A formula is never run as code, and knows "
                f"only {listing(known[:-2], 20)}."
            )
        arguments = [self._value(argument) for argument in node.args]
        named = {str(word.arg): self._value(word.value) for word in node.keywords}
        if name in _OTHERS:
            return _OTHERS[name](*arguments, **named)
        if named or len(arguments) != 1:
            raise Dfa4silError(f"{name} takes one argument.")
        given = _numbers(arguments[0])
        found = _OF_NUMBERS[name](given)
        # A logarithm of a negative number must not pass for a missing value.
        return found.mask(found.isna() & given.notna(), np.inf) if np.ndim(found) else found
