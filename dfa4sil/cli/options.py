"""The groups of options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import attrs
from cyclopts import Group, Parameter

import dfa4sil
from dfa4sil.cli import measuring, values
from dfa4sil.cli.flags import SHEET_OPTIONS
from dfa4sil.cli.values import Codes, Columns, MaybeWhole, Names, Switch, Texts, Transforms
from dfa4sil.errors import Dfa4silError

if TYPE_CHECKING:
    from dfa4sil.study import Study

_KINDS = ("kernel", "mean", "prior", "residual", "engine", "alignment", "time_grid")
_OF_THE_FIRST_TABLE = (
    *("covariates", "visit_covariates", "covariate_table", "covariate_sheet", "categorical"),
    *("biomarkers", "ignore", "biomarker_table", "biomarker_sheet", "biomarker_names"),
)


def given(**options: Any) -> dict[str, Any]:
    """The options that were set, so that the library's defaults are the only ones."""
    return {name: value for name, value in options.items() if value is not None}


@Parameter(name="*", group=Group("Reading the table", sort_key=2))
@attrs.frozen(kw_only=True)
class Reading:
    """The options of `read_study`.

    Attributes:
        subject: The column of subject identifiers, or several that name a series: patient,period.
        time: The column of times: numbers, labels such as Day 7, or dates, counted in days.
        covariates: Columns with one value a subject, as A,B. They are kept, not modelled.
        visit_covariates: Columns that may change from visit to visit, such as the plate.
        visit_times: The time of each visit label, as V1=0,V2=28. none drops a label's rows.
        where: The rows to keep, as specimen=serum. Name a column twice for two of its values.
        biomarkers: The columns to model. Default: every other numeric column that varies.
        ignore: Columns or biomarkers to leave out.
        categorical: Covariates to hold as labels even if they look like numbers.
        origin: The column with each subject's time 0. first_visit is the default for dates.
        date_order: For dates such as 01/02/2024, which do not show it.
        missing: Further spellings or codes of a missing value, as ND,-999; or by column, as age=99.
        detection_limit: What a cell such as <0.5 becomes. censor keeps it as a bound, and
            applies a row or column of limits. Default: it is refused.
        limits: The rows or columns of limits. Default: those named like LOD or ULOQ.
        repeats: How to merge a subject's rows at one time. Default: they are refused.
        biomarker_column: The column that names the biomarker, or several that do so together.
        value_column: The column with the value, where a row is one measurement.
        samples: A sample sheet. TABLE then has its samples in columns or in rows.
        sample_column: The sample sheet's column of sample names.
        samples_sheet: The sheet to read, if --samples is a workbook.
        covariate_table: A second table with the subject column and covariates.
        covariate_sheet: The sheet to read, if --covariate-table is a workbook.
        biomarker_table: A second table with one row a biomarker, kept as their annotation.
        biomarker_sheet: The sheet to read, if --biomarker-table is a workbook.
        biomarker_names: A column of their annotation to rename the biomarkers by.
        layer: An AnnData layer, the title of a block, or the words beside the samples' names.
        sheet: TABLE's sheet, R object, zipped file or modality. Default: that with the columns.
        sheet_index: That sheet's position, from 0, in place of its name.
        encoding: That of a text file, such as cp1252. Default: detected.
        delimiter: One character, or the word tab. Default: detected.
        decimal: The decimal mark, a point or a comma. Default: detected.
        fill_subjects: Whether a blank subject means the one above. Default: detected.
        drop_blank_subjects: Drop rows with no subject, such as quality controls.
        ragged: Allow lines that differ in empty cells at their end.
    """

    subject: str = "subject"
    time: str = "time"
    covariates: Names = None
    visit_covariates: Names = None
    visit_times: Codes = None
    where: Names = None
    biomarkers: Names = None
    ignore: Names = None
    categorical: Names = None
    origin: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    missing: Codes = None
    detection_limit: Literal["censor", "half", "sqrt2", "limit", "missing"] | None = None
    limits: Names = None
    repeats: Literal["mean", "median", "sum", "first", "last"] | None = None
    biomarker_column: Columns = None
    value_column: str | None = None
    samples: Path | None = None
    sample_column: str | None = None
    samples_sheet: str | None = None
    covariate_table: Path | None = None
    covariate_sheet: str | None = None
    biomarker_table: Path | None = None
    biomarker_sheet: str | None = None
    biomarker_names: str | None = None
    layer: str | None = None
    sheet: str | None = None
    sheet_index: MaybeWhole = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    fill_subjects: bool | None = None
    drop_blank_subjects: Switch = False
    ragged: Switch = False

    def files(self, table: Path) -> list[Path]:
        others = (self.samples, self.covariate_table, self.biomarker_table)
        return [table, *filter(None, others)]

    def read(self, table: Path, *needed: str | None) -> "Study":
        """The study. Columns that other options name, `needed`, are read as covariates too."""
        options = attrs.asdict(self, recurse=False)
        for file, sheet in SHEET_OPTIONS.items():
            if (name := options.pop(sheet)) is not None:
                # One workbook often holds all the sheets.
                options[file] = (options[file] or table, name)
        if (index := options.pop("sheet_index")) is not None:
            if self.sheet is not None:
                raise Dfa4silError("Give --sheet or --sheet-index, not both.")
            options["sheet"] = index
        options["visit_times"] = self.visit_times and values.visit_times(self.visit_times)
        options["where"] = self.where and values.conditions(self.where)
        options["missing"] = self.missing and values.codes(self.missing)
        if self.delimiter in ("tab", r"\t"):
            options["delimiter"] = "\t"
        if self.covariates is not None or options["covariate_table"] is None:
            names: dict[str, str] = {}
            for name in filter(None, [*(self.covariates or ()), *needed]):
                names.setdefault(name.casefold(), name)
            for name in self.visit_covariates or ():
                names.pop(name.casefold(), None)
            options["covariates"] = list(names.values()) or None
        try:
            return dfa4sil.read_study(table, **options)
        except Dfa4silError as error:
            # A comma parts several columns, unless it is in the name of one.
            if "," not in self.subject or self.subject not in str(error).partition(" in ")[0]:
                raise
        options["subject"] = self.subject.split(",")
        return dfa4sil.read_study(table, **options)


@Parameter(name="*", group=Group("Preparing the values, in this order", sort_key=3))
@attrs.frozen(kw_only=True)
class Preparing:
    """The steps between reading and fitting.

    Attributes:
        views: Split the biomarkers into views by name, as 'protein=p_*,genus=g_*'.
        join: Further assays, as VIEW=FILE, read with the same options but for the covariates.
        censor_lower: Values at or below a limit are known only to be below it: 0.5 for all,
            IL6=1.2 by biomarker or view, or the word zeros.
        censor_upper: The same for limits above.
        bin_times: Merge each subject's visits within bins of this width.
        bin_rule: How a bin's values are merged.
        min_fraction: Drop biomarkers measured at less than this share of the visits.
        min_subjects: Drop biomarkers measured in fewer subjects.
        ignore_zeros: For those two, a count of 0 is no measurement.
        min_biomarkers: Drop visits with fewer values.
        transform: Put the biomarkers on a scale where they are closer to Gaussian: log, log1p,
            normal_scores or clr; or one for each view, as protein=log,genus=clr.
        transform_only: The biomarkers or views to transform. Default: all.
        pseudocount: A number to add before log or clr, or auto to replace only the zeros.
        regress_out: Covariates whose linear effect is removed from every biomarker.
    """

    views: Names = None
    join: Names = None
    censor_lower: Codes = None
    censor_upper: Codes = None
    bin_times: float | None = None
    bin_rule: Literal["mean", "median", "sum", "first", "last"] = "mean"
    min_fraction: float | None = None
    min_subjects: MaybeWhole = None
    ignore_zeros: bool = False
    min_biomarkers: MaybeWhole = None
    transform: Transforms = None
    transform_only: Names = None
    pseudocount: str | None = None
    regress_out: Names = None

    def files(self) -> dict[str, Path]:
        pairs = values.pairs("--join", self.join or (), "genus=genera.csv")
        if len(dict(pairs)) < len(pairs):
            raise Dfa4silError("--join names a view twice. Give each file a view of its own.")
        return {view: Path(file) for view, file in pairs}

    def _with_views(self, study: "Study", table: Path, reading: Reading) -> "Study":
        if not (self.views or self.join):
            return study
        views = (
            measuring.split(study, self.views) if self.views else {table.name.split(".")[0]: study}
        )
        unset: dict[str, Any] = dict.fromkeys(_OF_THE_FIRST_TABLE)
        plain = attrs.evolve(reading, **unset)
        taken = {*study.covariates_by_visit, *(reading.ignore or ())}
        more = [(view, plain.read(file)) for view, file in self.files().items()]
        more = [
            (view, one.select(biomarkers=[n not in taken for n in one.biomarkers]))
            for view, one in more
        ]
        return measuring.joined(views, more)

    def _transformed(self, study: "Study") -> "Study":
        kinds = measuring.by_view("--transform", self.transform or (), "protein=log,genus=clr")
        added: Any = self.pseudocount
        added = added if added in (None, "auto") else values.numbers("--pseudocount", [added])[0]
        if isinstance(kinds, dict) and self.transform_only:
            raise Dfa4silError("--transform names views already, so leave --transform-only out.")
        chosen: Any = kinds.items() if isinstance(kinds, dict) else [(self.transform_only, kinds)]
        steps = [(where, kind) for where, own in chosen for kind in own]
        if added is not None and not any(kind in ("log", "clr") for _, kind in steps):
            raise Dfa4silError("--pseudocount needs --transform log or --transform clr.")
        for where, kind in steps:
            study = study.transform(
                kind, where, pseudocount=added if kind in ("log", "clr") else None
            )
        return study

    def read(self, table: Path, reading: Reading, *needed: str | None) -> "Study":
        """The study, read and prepared."""
        if self.transform_only and not self.transform:
            raise Dfa4silError("--transform-only needs --transform, such as --transform log.")
        study = reading.read(table, *(self.regress_out or ()), *needed)
        study = self._with_views(study, table, reading)
        if self.censor_lower or self.censor_upper:
            study = study.censor(
                measuring.limits("--censor-lower", self.censor_lower),
                measuring.limits("--censor-upper", self.censor_upper),
            )
        if self.bin_times is not None:
            study = study.bin_times(self.bin_times, self.bin_rule)
        if self.min_fraction is not None or self.min_subjects is not None:
            study = study.drop_rare_biomarkers(
                self.min_fraction or 0.0, self.min_subjects or 0, ignore_zeros=self.ignore_zeros
            )
        elif self.ignore_zeros:
            raise Dfa4silError("--ignore-zeros needs --min-fraction or --min-subjects.")
        if self.min_biomarkers is not None:
            study = study.drop_sparse_visits(self.min_biomarkers)
        study = self._transformed(study)
        return study.regress_out(self.regress_out) if self.regress_out else study


@Parameter(name="*", group=Group("Model: NAME or NAME:setting=value,...", sort_key=4))
@attrs.frozen(kw_only=True)
class Model:
    """A preset, and any plugin to use in place of the preset's.

    Attributes:
        preset: robust, which suits real data; or paper, the default but in the demo.
        kernel: The covariance of the factors. `dfa4sil plugins` lists the names and defaults.
        mean: The mean of the factors, such as trend:by=outcome.
        prior: The prior on the loadings.
        residual: What the factors leave of each biomarker.
        likelihood: gaussian, student_t, counts or bernoulli; or VIEW=NAME, repeated.
        adjust: Covariates whose effects the model estimates, as plate,age or protein=plate.
        cluster: The column, such as family or site, whose subjects are not independent.
        exact: Keep series of over 20 visits whole under the variational engine. It is slower.
        engine: How the kernel and mean are estimated, such as stem:iterations=200.
        alignment: How the factors' signs and labels are matched between draws.
        time_grid: Where the model places the visits, such as reference:size=8.
    """

    preset: str | None = None
    kernel: str | None = None
    mean: str | None = None
    prior: str | None = None
    residual: str | None = None
    likelihood: Texts = None
    adjust: Names = None
    cluster: str | None = None
    exact: bool = False
    engine: str | None = None
    alignment: str | None = None
    time_grid: str | None = None

    def plugins(self) -> dict[str, Any]:
        chosen = given(**{kind: getattr(self, kind) for kind in _KINDS})
        made = {kind: values.plugin(kind, text) for kind, text in chosen.items()}
        # A bare name stays a name, so that a preset can give that plugin its own settings.
        bare = {kind: text for kind, text in chosen.items() if ":" not in text and self.preset}
        if self.likelihood:
            made["likelihood"] = measuring.likelihood(self.likelihood)
        if self.adjust:
            made["adjust"] = measuring.by_view("--adjust", self.adjust, "protein=plate")
        return (
            made | bare | given(preset=self.preset, cluster=self.cluster, exact=self.exact or None)
        )


@Parameter(name="*", group=Group("Running", sort_key=5))
@attrs.frozen(kw_only=True)
class Running:
    """How long the chains are, and on how many cores.

    Attributes:
        seed: Fixes the result. By default one is drawn and recorded.
        chains: The number of Gibbs chains.
        draws: Draws kept from each chain.
        warmup: Sweeps discarded at the start of each chain.
        max_sweeps: Chains that disagree are doubled, up to this many sweeps each.
        workers: The cores to use. Default: all.
        progress: Show a bar on a terminal.
    """

    seed: MaybeWhole = None
    chains: MaybeWhole = None
    draws: MaybeWhole = None
    warmup: MaybeWhole = None
    max_sweeps: MaybeWhole = None
    workers: MaybeWhole = None
    progress: bool = True

    def options(self) -> dict[str, Any]:
        return given(**attrs.asdict(self))
