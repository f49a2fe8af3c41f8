"""How well the model describes the data."""

from dfa4sil.plots import predictions, selection
from dfa4sil.plots.sections.section import Request, Section
from dfa4sil.study.wording import count


def checks(asked: Request) -> Section:
    fit, follow_up = asked.fit, asked.follow_up
    section = Section("Predictive checks")
    with section.trying("Hidden visits"):
        check = predictions.Check.of(fit)
        section.text(
            f"One visit of each of {count(len(check.measured), 'subject')} was predicted from that "
            f"subject's other visits. The 95% intervals held {check.coverage:.1%} of the values. "
            f"The mean absolute error was {check.error(check.predicted):.2f} standard deviations, "
            f"against {check.error(check.baseline):.2f} for the subject's own mean. The model's "
            "parameters were estimated with those visits, so in a small study this flatters."
        )
        caption = "Grey bars show how far coverage strays by chance among this many biomarkers."
        section.figure("Hidden visits", caption, lambda: predictions.draw_check(fit, check))
    section.figure(
        "Predictive bands",
        "The leading biomarker of factor 1 in the table's units, for subjects picked at random.",
        lambda: predictions.biomarker_bands(fit, most=6, follow_up=follow_up, original_units=True),
    )
    if fit.cross_validation is not None:
        caption = fit.cross_validation.attrs["verdict"]
        section.figure("Cross-validation", caption, lambda: selection.cross_validation(fit))
    return section
