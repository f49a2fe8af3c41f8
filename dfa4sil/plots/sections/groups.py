"""The factors over time, by group."""

from functools import partial

from dfa4sil import analysis
from dfa4sil.analysis.groups import time_points
from dfa4sil.plots import canvas, curves
from dfa4sil.plots.groups import Groups
from dfa4sil.plots.sections.section import Request, Section


def groups(asked: Request) -> Section:
    fit, groupings, follow_up = asked.fit, asked.groupings, asked.follow_up
    section, study = Section("Groups"), fit.study
    grid, factors = time_points(study, None), canvas.chosen_factors(fit, None)
    ends = {"last_visit": " from their first visit to their last", None: ""}
    lines = f"A thin line is one subject{ends.get(follow_up, f' until {follow_up}')}."
    if not groupings:
        section.text("No covariate with a few values was given, so subjects are shown together.")
        section.figure("Trajectories", lines, lambda: curves.trajectories(fit, follow_up=follow_up))
    for by in groupings:
        section.text(f"By {by}", "heading")
        with section.trying(f"Trajectories by {by}"):
            groups = Groups.of(study, by)
            adjust = [name for name in asked.adjust if name != by]
            means = analysis.group_trajectories(fit, by, grid, adjust=adjust, follow_up=follow_up)
            if held := means.attrs["adjust"]:
                section.text(f"The means and differences are adjusted for {', '.join(held)}.")
            section.figure(
                f"Trajectories by {by}",
                f"{lines} A thick line is the mean of a group's subjects who are still followed, "
                "with its 95% interval; so it also moves when subjects leave, and ends "
                "when few remain.",
                partial(curves.draw_trajectories, fit, groups, means, grid, factors, follow_up),
            )
            section.figure(
                f"Differences by {by}",
                "The shaded 95% interval holds at each time on its own, and the dotted one for the "
                "whole curve. A difference is clear where the dotted band leaves out 0.",
                partial(curves.draw_differences, fit, groups, means, factors, follow_up),
            )
    return section
