"""Pieces of HTML for a notebook. They escape all text, and take the notebook's own colours."""

from collections.abc import Iterable, Sequence
from html import escape


def _text(text: str) -> str:
    # MathJax reads what lies between two dollar signs as a formula, unless a tag parts them.
    return escape(text).replace("$", "<span>$</span>").encode(errors="backslashreplace").decode()


def view(title: str, parts: Iterable[str]) -> str:
    """The whole, from the other pieces."""
    return f'<div style="max-width:60em"><p><b>{_text(title)}</b></p>{"".join(parts)}</div>'


def paragraph(*lines: str) -> str:
    return f"<p>{'<br>'.join(map(_text, lines))}</p>"


def notice(text: str, alarming: bool) -> str:
    colour = "#D55E00" if alarming else "#009E73"
    return f'<p style="border-left:4px solid {colour};padding-left:.6em">{_text(text)}</p>'


def folded(title: str, lines: Iterable[str], shown: bool = False) -> str:
    """Lines that keep their spacing, under a title that opens them."""
    body = _text("\n".join(lines))
    return (
        f"<details{' open' * shown}><summary>{_text(title)}</summary>"
        f'<pre style="white-space:pre-wrap;margin:.3em 0 .6em 1.2em">{body}</pre></details>'
    )


def table(header: Sequence[str], rows: Iterable[Sequence[str]], numbers: bool = False) -> str:
    """Each row begins with its label."""

    def line(cells: Sequence[str], tag: str) -> str:
        side = "right" if numbers else "left"
        label = f'<th style="text-align:left;white-space:nowrap">{_text(cells[0])}</th>'
        opening = f'<{tag} style="text-align:{side};padding-left:1em">'
        return f"<tr>{label}{''.join(f'{opening}{_text(cell)}</{tag}>' for cell in cells[1:])}</tr>"

    body = "".join(line(row, "td") for row in rows)
    return (
        f'<table style="margin:1em 0"><thead>{line(header, "th")}</thead><tbody>{body}</tbody>'
        "</table>"
    )
