"""Subjects in coloured groups, and a fair sample of them where there are too many to draw."""

import re
from typing import Any, Self

import attrs
import numpy as np
from matplotlib.lines import Line2D

from dfa4sil.analysis import follow_up_ends, subject_groups
from dfa4sil.analysis.checks import check_study
from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Integers
from dfa4sil.plots import canvas
from dfa4sil.results import Fit
from dfa4sil.study import Study
from dfa4sil.study.wording import quote

_MOST_GROUPS = 12


@attrs.frozen(eq=False)
class Groups:
    """Each subject's group. Those with no value form a last, grey one.

    Attributes:
        heading: The covariate's name as a label, or None without one.
        labels: The groups, as in `subject_groups`.
        codes: Each subject's position in `labels`, (n,).
        colours: One for each group.
    """

    heading: str | None
    labels: list[str]
    codes: Integers
    colours: list[Any]

    @classmethod
    def of(cls, study: Study, by: str | None, bins: Any = None) -> Self:
        if by is None:
            return cls(None, ["all"], np.zeros(study.n_subjects, dtype=np.int64), [canvas.BLUE])
        groups = subject_groups(study, by, bins=bins)
        labels, codes = list(groups.cat.categories), groups.cat.codes.to_numpy(dtype=np.int64)
        if len(labels) > _MOST_GROUPS:
            raise Dfa4silError(
                f"{quote(by)} makes {len(labels)} groups, and a figure can tell {_MOST_GROUPS} "
                "apart. Merge some of them, or group by another covariate."
            )
        colours = canvas.colours(len(labels))
        if (codes < 0).any():
            codes = np.where(codes < 0, len(labels), codes)
            labels, colours = [*labels, "no value"], [*colours, canvas.PALE]
        return cls(canvas.plain(by), labels, codes, colours)

    def style(self, code: int) -> dict[str, Any]:
        """Dashes as well as colour, so that groups stay apart in black and white."""
        return {"color": self.colours[code], "linestyle": canvas.DASHES[code % len(canvas.DASHES)]}

    def name(self, code: int) -> str:
        return group_name(self.heading or "", canvas.plain(self.labels[code], 24))

    def handles(self, dashed: bool = True) -> list[Line2D]:
        sizes = np.bincount(self.codes, minlength=len(self.labels))
        return [
            Line2D(
                [],
                [],
                linewidth=2,
                label=f"{canvas.plain(label, 24)} (n = {sizes[code]:,})",
                **(self.style(code) if dashed else {"color": self.colours[code]}),
            )
            for code, label in enumerate(self.labels)
        ]

    def sample(self, most: int) -> Integers:
        """Up to `most` subjects, shared as equally between groups as their sizes allow."""
        # A fixed shuffle: the same figure each time, and no group drawn wholly over another.
        shuffled = np.random.default_rng(0).permutation(len(self.codes))
        rank = np.empty(len(shuffled))
        for code in range(len(self.labels)):
            members = self.codes[shuffled] == code
            rank[members] = np.arange(members.sum())
        return shuffled[np.sort(np.argsort(rank, kind="stable")[:most])]


def group_name(by: str, label: str) -> str:
    """A group in words that stand alone: 'placebo', but 'icu = 1' and 'age ≤ 50'."""
    if ends := re.fullmatch(r"\((\S+), (\S+)\]", label):
        return f"{by} {ends[1]} to {ends[2]}"
    if label.startswith(("≤ ", "> ")):
        return f"{by} {label}"
    mute = sum(map(str.isalpha, label)) < 2 or label.lower() in ("yes", "no", "true", "false")
    return f"{by} = {label}" if mute else label


def study_of(source: Study | Fit) -> Study:
    study = source.study if isinstance(source, Fit) else source
    check_study(study)
    return study


def check_view(study: Study, by: str | None = None, follow_up: str | None = "last_visit") -> None:
    """Refuse a grouping or an end of follow-up that cannot be drawn, before any long work."""
    Groups.of(study, by)
    follow_up_ends(study, follow_up)
