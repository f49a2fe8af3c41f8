"""What must hold of a Study, and of a choice of its subjects or biomarkers."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.wording import count, listing, quote, suggest

if TYPE_CHECKING:
    from dfa4sil.study.study import Study

_NOT_TEXT = re.compile("[\0\ud800-\udfff]")


def read_only(array: Any, dtype: str) -> NDArray[Any]:
    """A contiguous copy that cannot be written to."""
    try:
        copy = np.array(array, dtype=dtype, order="C")
    except (TypeError, ValueError) as error:
        raise Dfa4silError(f"A Study needs an array of {dtype} here: {error}.") from error
    copy.flags.writeable = False
    return copy


def check_study(study: "Study") -> None:
    """Refuse arrays that do not describe one ragged table."""
    n, p, offsets, times = study.n_subjects, study.n_biomarkers, study.offsets, study.times
    if not n or not p:
        raise Dfa4silError("A Study needs at least one subject and one biomarker.")
    _check_distinct(study.subjects, "subject")
    covariates = [*study.covariates, *study.visit_covariates]
    columns = [study.subject_column, study.time_column, *covariates, *study.biomarkers]
    _check_distinct(columns, "column")
    _check_storable([*study.subjects, *study.biomarkers, *study.biomarker_views])
    if len(study.biomarker_views) not in (0, p):
        raise Dfa4silError(f"biomarker_views must name a view for each of the {p} biomarkers.")
    if times.ndim != 1 or study.values.shape != (len(times), p):
        raise Dfa4silError(
            f"times must have shape (visits,) and values (visits, {p}), "
            f"not {times.shape} and {study.values.shape}."
        )
    if offsets.shape != (n + 1,) or offsets[0] or offsets[-1] != len(times):
        raise Dfa4silError(
            f"offsets must be {n + 1} numbers from 0 to {len(times)}: where each subject's visits "
            "start, and where the last one's end."
        )
    if (np.diff(offsets) < 1).any():
        subject = study.subjects[np.argmax(np.diff(offsets) < 1)]
        raise Dfa4silError(f"Subject {quote(subject)} has no visit: offsets must rise strictly.")
    owners = study.visit_subjects
    bad = ~np.isfinite(times)
    bad[1:] |= (owners[1:] == owners[:-1]) & (times[1:] <= times[:-1])
    if bad.any():
        row = np.argmax(bad)
        raise Dfa4silError(
            f"Subject {quote(study.subjects[owners[row]])} has the time {times[row]:g} in row "
            f"{row}. Times must be finite and rise strictly within a subject, so sort them."
        )
    if np.isinf(study.values).any():
        row, g = np.argwhere(np.isinf(study.values))[0]
        raise Dfa4silError(
            f"{quote(study.biomarkers[g])} is infinite for subject "
            f"{quote(study.subjects[owners[row]])} at time {times[row]:g}. Use NaN for missing."
        )
    if study.origins is not None and (study.origins.shape != (n,) or np.isnat(study.origins).any()):
        raise Dfa4silError(f"origins must hold one date for each of the {count(n, 'subject')}.")
    if study.integer_ids and not all(s.removeprefix("-").isdecimal() for s in study.subjects):
        raise Dfa4silError("integer_ids is set, but not every subject's identifier is an integer.")


def positions(
    wanted: Any,
    known: Sequence[str],
    noun: str,
    resolve: Callable[[Iterable[Any], Sequence[str]], list[str]] | None = None,
) -> list[int]:
    """Where the `wanted` names, or the trues of a mask, stand among the `known` names."""
    many = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    labels = list(wanted) if many else [wanted]
    if labels and all(isinstance(label, bool | np.bool_) for label in labels):
        if len(labels) != len(known):
            raise Dfa4silError(
                f"The mask has {len(labels):,} entries, but the study has "
                f"{count(len(known), noun)}. Give one true or false for each."
            )
        # A mask from pandas carries its own order.
        index = getattr(wanted, "index", None)
        named = isinstance(index, Iterable) and set(index) == set(known)
        order = dict(zip(wanted.index if named else known, labels, strict=True))
        labels = [name for name in known if order[name]]
    names = resolve(labels, known) if resolve else [str(label) for label in labels]
    if not names:
        raise Dfa4silError(f"No {noun} was selected. Choose at least one.")
    place = {name: i for i, name in enumerate(known)}
    absent = [name for name in names if name not in place]
    if absent:
        raise Dfa4silError(
            f"The study has no {noun} {listing(absent)}.{suggest(absent[0], known)} "
            f"It has {listing(known)}."
        )
    _check_distinct(names, noun)
    return [place[name] for name in names]


def _check_storable(names: Iterable[str]) -> None:
    """A saved fit holds names as UTF-8 that a null ends. Better to hear so before the fit."""
    for name in names:
        if _NOT_TEXT.search(name):
            raise Dfa4silError(
                f"The name {name!a} holds a null, or a byte that was not decoded. Rename it, or "
                "read its table in the right encoding."
            )


def _check_distinct(names: Sequence[str], noun: str) -> None:
    repeated = [name for name, times in Counter(names).items() if times > 1]
    if repeated:
        raise Dfa4silError(f"The {noun} {listing(repeated)} is given twice. Give each only once.")
