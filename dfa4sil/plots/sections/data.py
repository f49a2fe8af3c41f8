"""What was measured, and how the measurements were modelled."""

import numpy as np

from dfa4sil.plots import measurements, prose, visits
from dfa4sil.plots.sections.section import Request, Section, cell
from dfa4sil.results.contents import contents
from dfa4sil.study.description import _covariate, headline
from dfa4sil.study.wording import count


def data(asked: Request) -> Section:
    fit, groupings, note = asked.fit, asked.groupings, asked.note
    section, study = Section("Data"), fit.study
    if note:
        section.text(note)
    sizes = np.diff(study.offsets)
    unit = "days" if study.origins is not None else f"({study.time_column})"
    rows = [
        ("Size", headline(study)),
        ("Visits a subject", f"{sizes.min()} to {sizes.max()}, median {np.median(sizes):g}"),
        ("Times", f"{study.times.min():g} to {study.times.max():g} {unit}"),
        ("Preparation", ", then ".join(study.steps) or "none"),
        *((f"Covariate: {name}", _covariate(cells)) for name, cells in study.covariates.items()),
        *(
            (f"By visit: {name}", _covariate(cells, "visit"))
            for name, cells in study.visit_covariates.items()
        ),
        *((f"View: {view}", count(len(names), "biomarker")) for view, names in study.views.items()),
        *(("Note", line) for line in study.notes),
    ]
    section.table((), rows)
    by = groupings[0] if len(groupings) == 1 else None
    caption = "A row is a subject and a dot is a visit."
    section.figure("Visit schedule", caption, lambda: visits.visit_schedule(study, by))
    if "time_grid_icc" in fit.diagnostics():
        caption = "Visits were moved to a grid before fitting."
        section.figure("Time grid", caption, lambda: visits.time_grid(fit))
    return section


def measuring(asked: Request) -> Section:
    fit = asked.fit
    section = Section("Measurements")
    with section.trying("Measurements"):
        measurement = contents(fit).draws.measurement
        if sentences := prose.measurements(fit):
            section.text(" ".join(sentences))
        if measurement.adjustment.terms:
            caption = "The clearest effects of the covariates that the model adjusted for."
            section.figure("Effects", caption, lambda: measurements.effects(fit))
        if any(part.heavy for part in measurement.parts):
            cells, whole = fit.outliers(), fit.outliers("visit")
            section.text(
                f"The fit discounted {count(len(cells), 'value')} to under a quarter of the usual "
                f"weight, and {count(len(whole), 'visit')} had more of those than chance allows."
                + " The most discounted are:"
                * bool(len(cells))
            )
            for table in (cells, whole):
                if len(table):
                    rows = [[cell(x) for x in row] for row in table.head(10).to_numpy()]
                    numeric = [j for j, kind in enumerate(table.dtypes) if kind.kind in "if"]
                    section.table([name.capitalize() for name in table.columns], rows, numeric)
    return section
