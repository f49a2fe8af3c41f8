import numpy as np
import pytest

from dfa4sil import Dfa4silError, plots
from events import cohort_fit, cohort_model, raw_table, read


def test_each_figure_draws_the_model_s_own_numbers():
    model, study = cohort_model(), read(raw_table(5, 80))
    points = plots.hazard_ratios(model).axes[0].collections[1].get_offsets()[:, 0]
    np.testing.assert_allclose(points, np.exp(model.coefficients["estimate"]))

    bars = plots.importance(model, horizon=10, top=99).axes[0].patches
    assert sum(bar.get_width() for bar in bars) == pytest.approx(1)

    found = model.validate(study, at=6, horizon=10)
    drawn = plots.calibration(found).axes[0].lines[1].get_xydata()
    np.testing.assert_allclose(drawn, found.calibration.loc["model", ["predicted", "observed"]])

    subject = study.subjects[np.diff(study.offsets).argmax()]
    times, risks = (
        plots.risk_over_time(model, study, subject, horizon=10).axes[0].lines[0].get_data()
    )
    assert list(times) == [0, 6, 12, 18]  # from day 24 the horizon is beyond follow-up
    assert np.array(risks)[2] == pytest.approx(
        model.risk(study, 12, 10)["estimate"].sel(subject=subject)
    )


def test_what_is_not_a_model_of_this_fit_is_refused(small_fit, tmp_path):
    with pytest.raises(Dfa4silError, match="not a Fit"):
        plots.hazard_ratios(cohort_fit())
    with pytest.raises(Dfa4silError, match="made from another fit"):
        small_fit.report(tmp_path / "page.html", outcome=cohort_model())
