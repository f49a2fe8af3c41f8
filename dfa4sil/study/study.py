"""A longitudinal study: each subject's visits, at their own times."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import partial
from numbers import Real
from typing import Any, Literal

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dfa4sil.errors import Dfa4silError
from dfa4sil.study import censoring
from dfa4sil.study.binning import apply_binning
from dfa4sil.study.confounding import confounded
from dfa4sil.study.covariates import (
    plain_annotation,
    plain_covariates,
    plain_table,
    same_covariates,
)
from dfa4sil.study.description import describe, headline, study_as_html
from dfa4sil.study.identifiers import as_identifier, resolve_identifiers
from dfa4sil.study.landmark import rows_until, subject_times, too_early
from dfa4sil.study.merging import RULES, run_starts
from dfa4sil.study.regression import apply_regression, learn_regression
from dfa4sil.study.steps import Step
from dfa4sil.study.transforms import TRANSFORMS, apply_transform, learn_transform
from dfa4sil.study.validation import check_study, positions, read_only
from dfa4sil.study.wording import as_names, check_choice, count, listing, warn


def _texts(names: Iterable[Any]) -> tuple[str, ...]:
    return tuple(as_identifier(name) for name in names)


def _floats(array: Any) -> NDArray[np.float64]:
    return read_only(array, "float64")


def _integers(array: Any) -> NDArray[np.int64]:
    return read_only(array, "int64")


def _dates(array: Any) -> NDArray[np.datetime64] | None:
    return None if array is None else read_only(array, "datetime64[us]")


@attrs.frozen(kw_only=True, eq=False, repr=False)
class Study:
    """n subjects with N visits in all, and p biomarkers. Usually made by `read_study`.

    A Study never changes: each method returns a new one. Two studies are equal when their
    names, times, values, censoring, covariates and views are, however they were read or prepared.

    Attributes:
        subjects: The n identifiers, as text.
        biomarkers: The p names.
        offsets: Shape (n + 1,). Subject i has the rows `offsets[i]:offsets[i + 1]`, at least one.
        times: Shape (N,), strictly rising within a subject.
        values: Shape (N, p), NaN where missing. A censored cell holds its limit.
        biomarker_views: Each biomarker's view, or nothing for a study of one table.
        subject_column: The user's name for the subject column.
        time_column: The user's name for the time column.
        origins: Shape (n,), the date of each subject's time 0, if times were read from dates.
        origin_column: The column that gave the origins, if one did.
        utc: Whether the dates had time zones, so that `origins` are in UTC.
        integer_ids: Whether `to_dataframe` gives the identifiers as integers.
        source: How the table was understood, a line for each fact.
        notes: What was dropped or assumed, with counts.
        preparation: The steps taken so far, with what they learnt.
    """

    subjects: tuple[str, ...] = attrs.field(converter=_texts)
    biomarkers: tuple[str, ...] = attrs.field(converter=_texts)
    offsets: NDArray[np.int64] = attrs.field(converter=_integers)
    times: NDArray[np.float64] = attrs.field(converter=_floats)
    values: NDArray[np.float64] = attrs.field(converter=_floats)
    _censored: Any = None
    _covariates: Any = None
    _visit_covariates: Any = None
    _annotation: Any = None
    biomarker_views: tuple[str, ...] = attrs.field(default=(), converter=_texts)
    subject_column: str = "subject"
    time_column: str = "time"
    origins: NDArray[np.datetime64] | None = attrs.field(default=None, converter=_dates)
    origin_column: str | None = None
    utc: bool = False
    integer_ids: bool = False
    source: tuple[str, ...] = attrs.field(default=(), converter=_texts)
    notes: tuple[str, ...] = attrs.field(default=(), converter=_texts)
    preparation: tuple[Step, ...] = ()

    def __attrs_post_init__(self) -> None:
        by_visit = plain_table(self._visit_covariates, self.times.size, "visit_covariates", "visit")
        annotation = plain_annotation(self._annotation, self.biomarkers)
        plain = {
            "_covariates": plain_covariates(self._covariates, self.subjects, self.subject_column),
            "_visit_covariates": by_visit if len(by_visit.columns) else None,
            "_annotation": annotation if len(annotation.columns) else None,
            "_censored": censoring.plain_sides(self._censored, self.values),
        }
        for name, value in plain.items():
            object.__setattr__(self, name, value)
        check_study(self)

    @property
    def censored(self) -> NDArray[np.int8]:
        """Shape (N, p): −1 where the truth is below `values`, 1 where it is above, and else 0."""
        if self._censored is None:
            return np.broadcast_to(np.int8(0), self.values.shape)
        return self._censored

    @property
    def is_censored(self) -> bool:
        """Whether any value is only a limit."""
        return self._censored is not None

    @property
    def views(self) -> dict[str, tuple[str, ...]]:
        """Each view's biomarkers. It is empty for a study of one table."""
        held: dict[str, list[str]] = {}
        for view, name in zip(self.biomarker_views, self.biomarkers, strict=False):
            held.setdefault(view, []).append(name)
        return {view: tuple(names) for view, names in held.items()}

    @property
    def annotation(self) -> pd.DataFrame:
        """A copy of what the table said of each biomarker, such as its pathway or unit."""
        if self._annotation is None:
            return plain_annotation(None, self.biomarkers)
        return self._annotation.copy()

    @property
    def visit_covariates(self) -> pd.DataFrame:
        """A copy of the covariates that may change from visit to visit: one row a visit."""
        if self._visit_covariates is None:
            return pd.DataFrame(index=pd.RangeIndex(self.times.size))
        return self._visit_covariates.copy()

    @property
    def covariates_by_visit(self) -> pd.DataFrame:
        """The covariates of both kinds, with one row a visit, indexed by its subject."""
        fixed = self._covariates.iloc[self.visit_subjects]
        table = pd.concat([fixed.reset_index(drop=True), self.visit_covariates], axis=1)
        return table.set_axis(fixed.index)

    @property
    def covariates(self) -> pd.DataFrame:
        """A copy of the covariates: one row a subject, indexed by subject."""
        return self._covariates.copy()

    @property
    def n_subjects(self) -> int:
        """n."""
        return len(self.subjects)

    @property
    def n_visits(self) -> int:
        """N, over all subjects."""
        return len(self.times)

    @property
    def n_biomarkers(self) -> int:
        """p."""
        return len(self.biomarkers)

    @property
    def visit_subjects(self) -> NDArray[np.int64]:
        """The position in `subjects` of each visit's subject, shape (N,)."""
        return np.repeat(np.arange(self.n_subjects), np.diff(self.offsets))

    @property
    def steps(self) -> tuple[str, ...]:
        """The preparation so far, such as `("log", "regress_out(age)")`."""
        return tuple(step.label for step in self.preparation)

    def describe(self) -> str:
        """How the table was understood, what was dropped, and a line on each biomarker."""
        return describe(self)

    def to_dataframe(self, *, mark_censored: bool = False) -> pd.DataFrame:
        """One row a visit: subject, time, covariates, biomarkers, under the user's names.

        Times that were read from dates come back as days.

        Args:
            mark_censored: Write a censored cell as text, such as "<0.5", and not as its limit.
        """
        rows = self.visit_subjects
        subjects = [int(s) for s in self.subjects] if self.integer_ids else list(self.subjects)
        keys = {
            self.subject_column: pd.Series(subjects).array[rows],
            self.time_column: self.times.copy(),
        }
        values = pd.DataFrame(self.values.copy(), columns=list(self.biomarkers))
        if mark_censored:
            values = censoring.marked(values, self.censored)
        parts = [pd.DataFrame(keys), self.covariates_by_visit.reset_index(drop=True), values]
        return pd.concat(parts, axis=1)

    def select(self, subjects: Any = None, biomarkers: Any = None) -> "Study":
        """The named subjects and biomarkers, in the order given.

        Args:
            subjects: Identifiers, or one true or false for each subject. Default: all.
            biomarkers: Names of biomarkers or of views, or one true or false for each biomarker.
                Default: all.
        """
        study = self
        if subjects is not None:
            chosen = positions(subjects, self.subjects, "subject", resolve_identifiers)
            study = self._take(
                np.concatenate([np.arange(*self.offsets[i : i + 2]) for i in chosen])
            )
        if biomarkers is not None:
            study = study._reindexed([self.biomarkers[g] for g in self._columns(biomarkers)])
        return study

    def until(self, time: float | str) -> "Study":
        """The visits up to and at a time. Subjects with none are dropped, with a note.

        A bin is kept only if it had ended by then. Steps such as normal scores keep what they
        learnt from later visits, so call this first.

        Args:
            time: In the study's unit, or the name of a covariate with each subject's.
        """
        if not len(rows := rows_until(self, subject_times(self, time))):
            raise Dfa4silError(too_early(self, f"until({time!r})"))
        study = self._take(rows)
        if gone := sorted(set(self.subjects) - set(study.subjects)):
            note = (
                f"Dropped {count(len(gone), 'subject')} with no visit by {time}: {listing(gone)}."
            )
            return study._dropped(note)
        return study

    def transform(
        self,
        kind: str,
        biomarkers: Sequence[str] | str | None = None,
        *,
        pseudocount: float | Literal["auto"] | None = None,
    ) -> "Study":
        """Put biomarkers on a scale where they are closer to Gaussian. Limits follow.

        Args:
            kind: "log", "log1p", "normal_scores" or "clr". The normal score of a value of rank r
                among a biomarker's m values is Φ⁻¹((r − ½)/m); ties share their mean rank. The
                centred log-ratio is a log less the visit's mean log, within each view.
            biomarkers: The biomarkers or views to transform. Default: all.
            pseudocount: For "log" and "clr": a number to add to every value, or "auto" to put half
                the least positive value in place of zeros. That is the biomarker's own for "log",
                and the whole table's for "clr", where "auto" is the default.
        """
        check_choice("kind", kind, TRANSFORMS)
        study, wholes = self, defaultdict(list)
        for g in self._columns(biomarkers):
            wholes[self.biomarker_views[g : g + 1] if kind == "clr" else ()].append(g)
        for parts in wholes.values():
            study = study._apply(learn_transform(study, kind, parts, pseudocount))
        return study

    def censor(self, lower: Any = None, upper: Any = None) -> "Study":
        """Take values at or beyond a limit as known only to be beyond it.

        Args:
            lower: One limit for all, or a dict or Series of them by biomarker or view, on the
                study's present scale. In place of a number, "zeros" says that 0 means "below the
                biomarker's least positive value".
            upper: The same for limits above.
        """
        study = self._apply(censoring.learn_limits(self, lower, upper))
        for note in censoring.censoring_notes(study):
            study = study if note in study.notes else study._dropped(note)
        return study

    def regress_out(self, *names: str | Sequence[str], biomarkers: Any = None) -> "Study":
        """Replace each biomarker by its residuals from least squares on the named covariates.

        The regression has an intercept and weights every value alike, counting a limit as a
        value. Numbers and dates enter linearly; text, booleans and categories get one effect a
        level. `fit(adjust=...)` estimates such effects within the model instead.

        Args:
            names: Covariates, of subjects or of visits.
            biomarkers: The biomarkers or views to change. Default: all.
        """
        flat = list(dict.fromkeys(name for group in names for name in as_names(group)))
        if not flat:
            raise Dfa4silError("regress_out needs a covariate's name, as in regress_out('age').")
        step = learn_regression(self, flat, self._columns(biomarkers))
        by_visit = [t for t in step.settings["terms"] if t["name"] in self.visit_covariates]
        if by_visit and (pairs := confounded(self, by_visit)):
            warn(
                f"Confounded: {'; '.join(pairs)}. Regressing it out takes that much of a real "
                "trend or difference with it. fit(adjust=...) weighs the two against each other."
            )
        return self._apply(step)

    def bin_times(self, width: float, rule: str = "mean") -> "Study":
        """Merge each subject's visits within [j·width, (j + 1)·width) into one at time j·width.

        Args:
            width: In the unit of the times, which is days if they were read from dates.
            rule: "mean", "median", "sum", "first" or "last", of each biomarker's measured values.
        """
        check_choice("rule", rule, RULES)
        if not isinstance(width, Real) or not 0 < float(width) < np.inf:
            raise Dfa4silError(f"bin_times needs a positive width, not {width!r}.")
        if np.abs(self.times).max() > 1e15 * float(width):
            raise Dfa4silError(f"A width of {width!r} is too fine for these times. Widen it.")
        label = f"bin_times({float(width):g}{'' if rule == 'mean' else ', ' + rule})"
        return self._apply(Step("bin_times", label, (), {"width": float(width), "rule": rule}))

    def drop_rare_biomarkers(
        self, min_fraction: float = 0.5, min_subjects: int = 0, *, ignore_zeros: bool = False
    ) -> "Study":
        """Keep biomarkers measured at `min_fraction` of the visits, and in `min_subjects`.

        A censored cell is not a measurement here, nor with `ignore_zeros` is a count of 0. In a
        view, only the view's visits count.
        """
        _check_range("min_fraction", min_fraction, 1)
        _check_range("min_subjects", min_subjects, self.n_subjects)
        seen, visits = ~np.isnan(self.values), np.full(self.n_biomarkers, self.n_visits)
        for columns in map(self._columns, self.views.values()):
            visits[columns] = max(seen[:, columns].any(axis=1).sum(), 1)
        seen &= self.censored == 0
        if ignore_zeros:
            seen &= self.values != 0
        share = seen.sum(axis=0) / visits
        subjects = np.logical_or.reduceat(seen, self.offsets[:-1]).sum(axis=0)
        keep = (share >= min_fraction) & (subjects >= min_subjects)
        if keep.all():
            return self
        if not keep.any():
            raise Dfa4silError(
                f"No biomarker would be left: the best is measured at "
                f"{share.max():.0%} of visits, and in "
                f"{count(subjects.max(), 'subject')}. Lower min_fraction or min_subjects, or merge "
                "close visits with bin_times first."
            )
        gone = [name for name, kept in zip(self.biomarkers, keep, strict=True) if not kept]
        note = f"Dropped {count(len(gone), 'rarely measured biomarker')}: {listing(gone)}."
        return self.select(biomarkers=keep)._dropped(note)

    def drop_sparse_visits(self, min_biomarkers: int = 1, min_fraction: float = 0.0) -> "Study":
        """Keep visits with `min_biomarkers` values, and `min_fraction` of the biomarkers.

        A subject with no visit left is dropped too.
        """
        _check_range("min_biomarkers", min_biomarkers, self.n_biomarkers)
        _check_range("min_fraction", min_fraction, 1)
        seen = (~np.isnan(self.values)).sum(axis=1)
        keep = (seen >= min_biomarkers) & (seen / self.n_biomarkers >= min_fraction)
        if keep.all():
            return self
        if not keep.any():
            raise Dfa4silError(
                f"No visit would be left: the fullest has {count(seen.max(), 'value')}. Lower "
                "min_biomarkers or min_fraction, or merge close visits with bin_times first."
            )
        study = self._take(np.flatnonzero(keep))
        note = f"Dropped {count(int((~keep).sum()), 'nearly empty visit')}"
        if study.n_subjects < self.n_subjects:
            note += f", and {count(self.n_subjects - study.n_subjects, 'subject')} with none left"
        return study._dropped(note + ".")

    def prepare_like(self, reference: "Study") -> "Study":
        """Put new subjects on the scale of `reference`, learning nothing from them.

        Its binning, transforms and regressions are applied in order, with its own coefficients
        and normal-score tables (interpolated, and held flat beyond their ends). The result has
        its biomarkers in its order; one that is absent here is missing throughout.
        """
        done = len(self.preparation)
        if self.preparation != reference.preparation[:done]:
            raise Dfa4silError(
                f"This study was already prepared on its own ({', '.join(self.steps)}), so it is "
                "not on the reference's scale. Call prepare_like on the study as it was read."
            )
        here, steps = set(self.biomarkers), reference.preparation[done:]
        absent = [name for name in reference.biomarkers if name not in here]
        if len(absent) == reference.n_biomarkers:
            raise Dfa4silError(
                f"This study has {listing(self.biomarkers)}, and none of the reference's "
                f"biomarkers ({listing(absent)}). Name the columns as the reference does."
            )
        # A log-ratio needs the parts that the reference went on to drop.
        parts = [name for step in steps if step.kind == "clr" for name in step.biomarkers]
        names = list(dict.fromkeys([*reference.biomarkers, *filter(here.__contains__, parts)]))
        study = self._reindexed(names, reference)
        if absent:
            study = study._dropped(
                f"Took {count(len(absent), 'biomarker')} of the reference as missing, being absent "
                f"here: {listing(absent)}."
            )
        for step in steps:
            study = study._apply(step)
        return study._reindexed(reference.biomarkers, reference)

    def _apply(self, step: Step) -> "Study":
        study = attrs.evolve(self, preparation=(*self.preparation, step))
        if step.kind == "bin_times":
            return apply_binning(step, study)
        if step.kind == "censor":
            values, sides = censoring.apply_limits(step, self)
            return attrs.evolve(study, values=values, censored=sides)
        apply = apply_regression if step.kind == "regress_out" else apply_transform
        return attrs.evolve(study, values=apply(step, self))

    def _columns(self, wanted: Any) -> list[int]:
        """The positions of these biomarkers. A view's name stands for all of its own."""
        if wanted is None:
            return list(range(self.n_biomarkers))

        def spell_out(labels: Iterable[Any], known: Sequence[str]) -> list[str]:
            views = {view: names for view, names in self.views.items() if view not in known}
            return [name for label in map(str, labels) for name in views.get(label, [label])]

        return positions(wanted, self.biomarkers, "biomarker", spell_out)

    def _reindexed(self, names: Sequence[str], reference: "Study | None" = None) -> "Study":
        """These biomarkers, in the views of `reference`. One that is absent is all missing."""
        at = pd.Index(self.biomarkers).get_indexer(pd.Index(names))
        source = self if reference is None else reference
        view = dict(zip(source.biomarkers, source.biomarker_views, strict=False))
        return attrs.evolve(
            self,
            biomarkers=names,
            values=np.where(at < 0, np.nan, self.values[:, at]),
            censored=self._censored[:, at] if self.is_censored else None,
            biomarker_views=[view.get(name, "") for name in names] if view else (),
        )

    def _take(self, rows: NDArray[Any], **changes: Any) -> "Study":
        """The visits at these rows, which come in runs by subject."""
        owners = self.visit_subjects[rows]
        first = np.flatnonzero(run_starts(owners))
        kept = owners[first]
        fields = {
            "subjects": [self.subjects[i] for i in kept],
            "offsets": np.append(first, len(owners)),
            "times": self.times[rows],
            "values": self.values[rows],
            "censored": self._censored[rows] if self.is_censored else None,
            "covariates": self._covariates.iloc[kept],
            "visit_covariates": self.visit_covariates.iloc[rows],
            "origins": None if self.origins is None else self.origins[kept],
        }
        return attrs.evolve(self, **fields | changes)

    def _dropped(self, note: str) -> "Study":
        warn(note)
        return attrs.evolve(self, notes=(*self.notes, note))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Study):
            return NotImplemented
        return (
            (self.subjects, self.biomarkers) == (other.subjects, other.biomarkers)
            and (self.subject_column, self.time_column) == (other.subject_column, other.time_column)
            and np.array_equal(self.offsets, other.offsets)
            and np.array_equal(self.times, other.times)
            and np.array_equal(self.values, other.values, equal_nan=True)
            and np.array_equal(self.censored, other.censored)
            and self.biomarker_views == other.biomarker_views
            and same_covariates(self._covariates, other._covariates)
            and same_covariates(self.visit_covariates, other.visit_covariates)
        )

    def __hash__(self) -> int:
        return hash((self.subjects, self.biomarkers, self.offsets.tobytes()))

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that the copy's arrays are read-only too.
        fields = {str(field.alias): getattr(self, field.name) for field in attrs.fields(Study)}
        return partial(Study, **fields), ()

    def _repr_html_(self) -> str:
        return study_as_html(self)

    def __repr__(self) -> str:
        parts = [headline(self)]
        named = {
            "views": list(self.views),
            "covariates": list(self._covariates),
            "by visit": list(self.visit_covariates),
        }
        parts += [f"{title}: {listing(names)}" for title, names in named.items() if names]
        if self.preparation:
            parts.append(f"steps: {', '.join(self.steps)}")
        return f"<Study: {'; '.join(parts)}>"


def _check_range(option: str, value: object, highest: int) -> None:
    if not isinstance(value, Real) or not 0 <= float(value) <= highest:
        raise Dfa4silError(f"{option} must be between 0 and {highest}, not {value!r}.")
