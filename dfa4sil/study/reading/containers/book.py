"""Files that may hold several tables: a workbook's sheets, R's objects, an archive's members."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import attrs

from dfa4sil.errors import Dfa4silError
from dfa4sil.runtime.arguments import is_whole
from dfa4sil.study.reading.grid import Page
from dfa4sil.study.reading.options import Ambiguity, Report
from dfa4sil.study.wording import fold, listing, quote


@attrs.frozen
class Book:
    """Pages that are loaded one at a time.

    Attributes:
        name: What messages call the file.
        pages: Each page's title, and the function that loads it.
        noun: What a page is called here; None for a format that has only one.
        mixed: Whether some pages may be no tables at all, and so fail to load.
        only_if_named: The pages that are part of another.
    """

    name: str
    pages: dict[str, Callable[[], Page]]
    noun: str | None = None
    mixed: bool = False
    only_if_named: Collection[str] = ()

    def titles(self, sheet: str | int | None) -> list[str]:
        """The pages that `sheet` allows."""
        titles = list(self.pages)
        if sheet is None:
            return [title for title in titles if title not in self.only_if_named] or titles
        if self.noun is None:
            raise Dfa4silError(f"{self.name} holds one table, and has no sheets. Remove sheet=.")
        if is_whole(sheet) and 0 <= int(sheet) < len(titles):
            return [titles[int(sheet)]]
        found = [t for t in titles if t == sheet] or [t for t in titles if fold(t) == fold(sheet)]
        # R's user calls the object in an .rds file by a name of their own.
        found = found or [t for t in titles if t == str(sheet).partition("$")[2]]
        if not found:
            raise Dfa4silError(
                f"{self.name} has no {self.noun} {sheet!r}. Set sheet= to one of "
                f"{listing(titles, 20)}, or to a position counted from 0."
            )
        return found

    def choose(
        self,
        sheet: str | int | None,
        rank: Callable[[Page], tuple[float, ...]],
        report: Report,
        option: str | None = None,
    ) -> Page:
        """The page named by `sheet`, or the only one of the highest rank.

        A rank starts with 0 where the page has nothing that was asked for. `option` is the
        argument that gave this file, unless it is the main table.
        """
        titles, faults = self.titles(sheet), []
        best: tuple[tuple[float, ...], Page] | None = None
        tied: list[str] = []
        for title in titles:
            try:
                page = self.pages[title]()
            except Dfa4silError as error:
                if not self.mixed:
                    raise
                faults.append(error)
                continue
            score = rank(page) if len(titles) > 1 else (1,)
            if best is None or score > best[0]:
                best, tied = (score, page), []
            tied += [title] * (score == best[0])
        if faults and (best is None or not best[0][0]):
            raise faults[0] if len(faults) == 1 else Dfa4silError("\n".join(map(str, faults[:3])))
        if len(tied) > 1 and best and best[0][0]:
            raise self._several(tied, option)
        if best is None or not (len(best[1]) or getattr(best[1], "names", None) is not None):
            raise Dfa4silError(
                f"{self.name} is empty where it was read. Its {self.noun}s are "
                f"{listing(self.pages) or 'none'}."
            )
        for fault in faults:
            report.warn(f"Passed over a part of {self.name}: {fault}")
        if best[1].doubt:
            report.warn(best[1].doubt)
        return best[1]

    def _several(self, titles: list[str], option: str | None) -> Dfa4silError:
        start = f"{self.name} has several {self.noun}s that could be the table: {listing(titles)}."
        if option is None:
            return Ambiguity(f"{start} Choose one with sheet=.", sheet=...)
        return Dfa4silError(f"{start} Choose one, as in {option}={(self.name, titles[0])!r}.")

    def source_of(self, title: str) -> str:
        """What messages call a page."""
        return f"{self.noun} {quote(title)} of {self.name}" if len(self.pages) > 1 else self.name

    def about(self, title: str) -> str:
        """The fact of having read this page."""
        others = f" (of {listing(self.pages)})" if len(self.pages) > 1 else ""
        return f"File: {self.name}: {self.noun} {quote(title)}{others}"


def require(module: str, extra: str, name: str, kind: str) -> Any:
    """The library that reads a format, or the command that installs it."""
    package = module.partition(".")[0]
    try:
        return import_module(module)
    except Exception as error:  # a library that clashes with another may raise anything
        absent = isinstance(error, ModuleNotFoundError) and error.name == package
        fault = f" It is installed, but cannot be imported ({type(error).__name__}: {error})."
        raise Dfa4silError(
            f"{name} is {kind}, which needs {package}"
            + (": pip install " if absent else f".{fault} Try: pip install --upgrade {package} ")
            + f'"dfa4sil[{extra}]".'
        ) from error


@contextmanager
def refusing_damage(name: str, kind: str) -> Iterator[None]:
    """Whatever a format's library raises, as our error."""
    try:
        yield
    except (Dfa4silError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in calamine is not an Exception.
        raise Dfa4silError(
            f"{name} begins as {kind}, but cannot be read as one ({error}). Copy it anew, or open "
            "it in the program that wrote it and save it as CSV."
        ) from error
