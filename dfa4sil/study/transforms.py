"""Transforms of the values: logs, centred log-ratios and normal scores."""

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.steps import Array, Step
from dfa4sil.study.wording import count, listing, quote

if TYPE_CHECKING:
    from dfa4sil.study.study import Study

TRANSFORMS = ("log", "log1p", "normal_scores", "clr")


def learn_transform(study: "Study", kind: str, columns: Sequence[int], pseudocount: Any) -> Step:
    """A transform of these columns."""
    names = tuple(study.biomarkers[g] for g in columns)
    view = next((view for view, held in study.views.items() if held == names), None)
    parts = [] if len(names) == study.n_biomarkers else [view] if view else list(names)
    if pseudocount is not None:
        _check_pseudocount(kind, pseudocount)
        parts.append(f"pseudocount={pseudocount}")
    label = f"{kind}({', '.join(parts)})" if parts else kind
    block, arrays = study.values[:, columns], {}
    if kind == "normal_scores":
        return Step(kind, label, names, arrays=_score_tables(block, study.censored[:, columns]))
    settings = {"added": float(pseudocount)} if isinstance(pseudocount, Real) else {}
    if not settings and (pseudocount or kind == "clr"):
        least = np.where(block > 0, block, np.inf).min(axis=0)
        # Parts of one whole share a unit, and so a limit of detection.
        least = np.where((kind == "clr") | (least == np.inf), least.min(), least)
        arrays["zero"] = np.where(least < np.inf, least / 2, 1.0)
    if kind == "clr":
        if len(names) < 2:
            raise Dfa4silError(
                f"clr needs at least two parts of a whole, not only {listing(names)}."
            )
        logs = _logs(Step(kind, label, names, settings, arrays), study)
        arrays["typical"] = np.nansum(logs, axis=0) / np.maximum((~np.isnan(logs)).sum(axis=0), 1)
    return Step(kind, label, names, settings, arrays)


def _check_pseudocount(kind: str, pseudocount: Any) -> None:
    if kind not in ("log", "clr"):
        raise Dfa4silError(f"pseudocount= is for 'log' and 'clr', not for {kind!r}.")
    number = isinstance(pseudocount, Real) and not isinstance(pseudocount, bool)
    if not (0 < pseudocount < np.inf if number else str(pseudocount) == "auto"):
        raise Dfa4silError(
            "pseudocount= takes a positive number to add to every value, or 'auto' to put half "
            f"the least positive value in place of zeros; not {pseudocount!r}."
        )


def _score_tables(block: Array, sides: np.ndarray) -> dict[str, Any]:
    """The normal score of rank r among m is Φ⁻¹((r − ½)/m); ties share their mean rank.

    A limit takes the rank at which its censored cells end, since they all lie beyond it.
    """
    from scipy.special import ndtri

    knots, scores = [], []
    for column, side in zip(block.T, sides.T, strict=True):
        seen = ~np.isnan(column)
        distinct, which, ties = np.unique(column[seen], return_inverse=True, return_counts=True)
        ranks = np.cumsum(ties) - ties / 2 - np.bincount(which, side[seen], len(ties)) / 2
        m = max(ties.sum(), 1)
        knots.append(distinct)
        scores.append(ndtri(np.clip(ranks, 0.25, m - 0.25) / m))
    return {
        "knots": np.concatenate(knots),
        "scores": np.concatenate(scores),
        "offsets": np.cumsum([0, *map(len, knots)], dtype=np.int64),
    }


def apply_transform(step: Step, study: "Study") -> Array:
    """The values of `study` after a transform, shape (N, p)."""
    values, (here, there) = study.values.copy(), step.columns(study)
    if step.kind == "normal_scores":
        for g, j in zip(here, there, strict=True):
            table = slice(*step.arrays["offsets"][j : j + 2])
            knots, scores = step.arrays["knots"][table], step.arrays["scores"][table]
            seen = ~np.isnan(values[:, g])
            values[seen, g] = np.interp(values[seen, g], knots, scores) if len(knots) else np.nan
        return values
    logs = _logs(step, study)
    if step.kind == "clr":
        _check_not_empty(study, here)
        # Measured from each part's usual size, so that a missing part does not shift the others.
        typical, seen = step.arrays["typical"], ~np.isnan(logs)
        level = np.nansum(logs - typical[there], axis=1) / np.maximum(seen.sum(axis=1), 1)
        logs -= level[:, None] + typical.mean()
    values[:, here] = logs
    return values


def _logs(step: Step, study: "Study") -> Array:
    here, there = step.columns(study)
    block = study.values[:, here]
    if "zero" in step.arrays:
        block = np.where(block == 0, step.arrays["zero"][there], block)
    added = 1.0 if step.kind == "log1p" else step.settings.get("added", 0.0)
    _check_domain(study, step.kind, here, block, 0.0 - added)
    return np.log1p(block) if step.kind == "log1p" else np.log(block + added)


def _check_not_empty(study: "Study", columns: list[int]) -> None:
    empty = np.fmax.reduce(study.values[:, columns], axis=1) == 0
    if empty.any():
        row = np.argmax(empty)
        raise Dfa4silError(
            f"Every part is 0 for subject {quote(study.subjects[study.visit_subjects[row]])} at "
            f"time {study.times[row]:g} ({count(int(empty.sum()), 'such visit')}), so clr has no "
            "ratios to take. Leave those cells blank in the table."
        )


def _check_domain(
    study: "Study", kind: str, columns: list[int], block: Array, floor: float
) -> None:
    bad = block <= floor
    if not bad.any():
        return
    row, j = np.argwhere(bad)[0]
    name = study.biomarkers[columns[j]]
    names = [study.biomarkers[g] for g in np.compress(bad.any(axis=0), columns)]
    advice = "Use 'normal_scores', or transform only the positive ones with biomarkers=[...]."
    if block[bad].min() == 0:
        advice = (
            "Give pseudocount='auto', which puts half the least positive value in place of zeros, "
            "or call censor(lower='zeros') first if 0 means not detected."
        )
        # log1p leaves proportions as they are, and puts a zero far below whole intensities.
        if not (np.nan_to_num(block) % 1).any() and ((block > 0) & (block < 10)).any():
            advice += " These are counts, which 'log1p' suits too."
    raise Dfa4silError(
        f"The {kind} transform needs values above {floor:g}, but {quote(name)} "
        f"is {block[row, j]:g} for subject {quote(study.subjects[study.visit_subjects[row]])} at "
        f"time {study.times[row]:g} ({count(int(bad.sum()), 'such value')} in {listing(names)}). "
        f"{advice}"
    )
