"""What a section of the report is given, and what it is made of."""

import base64
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import attrs
from matplotlib import style
from matplotlib.figure import Figure

from dfa4sil.analysis import Predictor, Survival, Validation
from dfa4sil.errors import Dfa4silError, Dfa4silWarning
from dfa4sil.plots import canvas
from dfa4sil.results import Fit

# The false discovery rate under which the report calls a result clear.
FALSE_DISCOVERIES = 0.05


@attrs.frozen(kw_only=True, eq=False)
class Request:
    """The arguments of `report`, checked. `groupings` is `by`, or its default."""

    fit: Fit
    groupings: list[str]
    adjust: list[str]
    formula: str | None
    follow_up: str | None
    note: str
    top: int
    pathways: Any
    edges: Any
    outcome: Survival | Predictor | None
    validation: Validation | None


@attrs.frozen
class Section:
    """A heading and its blocks. One with no block is left out. All text is escaped.

    Attributes:
        blocks: Dicts, whose `kind` tells the template how to show them.
        findings: Plain sentences for the top of the report, where they link to this section.
        by_factor: Columns for the table of factors there, each with a text for every factor.
    """

    heading: str
    blocks: list[dict[str, Any]] = attrs.Factory(list)
    findings: list[str] = attrs.Factory(list)
    by_factor: dict[str, list[str]] = attrs.Factory(dict)

    @property
    def anchor(self) -> str:
        return "-".join(self.heading.lower().split())

    def text(self, text: str, kind: str = "text") -> None:
        """The other kinds are "heading", "note" and "code"."""
        self.blocks.append({"kind": kind, "text": text})

    def table(
        self,
        columns: Sequence[str],
        rows: Iterable[Sequence[str]],
        numeric: Sequence[int] = (),
        under: str = "",
    ) -> None:
        """With `under`, the table is folded away under that heading."""
        block = {"kind": "table", "columns": columns, "rows": list(rows), "numeric": numeric}
        self.blocks.append(block | {"under": under})

    def figure(self, name: str, caption: str, draw: Callable[[], Figure]) -> None:
        with self.trying(name), style.context("default"):
            data = base64.b64encode(canvas.render(draw, "svg")).decode()
            self.blocks.append({"kind": "figure", "name": name, "text": caption, "data": data})

    @contextmanager
    def trying(self, name: str) -> Iterator[None]:
        """What cannot be had, for want of a plugin or of data, leaves a note. So do warnings."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", Dfa4silWarning)
            # The browser draws the text, in its own fonts.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            try:
                yield
            except Dfa4silError as error:
                self.text(f"{name}: left out. {error}", "note")
        for warning in caught:
            if issubclass(warning.category, Dfa4silWarning):
                if (note := {"kind": "note", "text": str(warning.message)}) not in self.blocks:
                    self.blocks.append(note)
            else:
                warnings.warn(warning.message, stacklevel=1)


def interval(estimate: Any, lower: Any, upper: Any, form: str = "z.2f") -> str:
    low, high = (f"{float(x):{form}}" for x in (lower, upper))
    return f"{float(estimate):{form}} ({low} to {high})".replace("-", "−")


def cell(value: Any) -> str:
    return f"{value:.4g}".replace("-", "−") if isinstance(value, float) else str(value)


def p_value(p: float) -> str:
    if not p >= 0:
        return "–"
    return "<\N{NO-BREAK SPACE}0.001" if p < 0.001 else f"{p:.{2 if p >= 0.1 else 3}f}"
