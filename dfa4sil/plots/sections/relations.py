"""How the factors move with one another, and how long they persist."""

from itertools import combinations

from dfa4sil import analysis
from dfa4sil.plots import correlation
from dfa4sil.plots.sections.section import FALSE_DISCOVERIES, Request, Section, interval, p_value
from dfa4sil.results import Fit
from dfa4sil.results.naming import factor_label, is_unstable

# Loadings below this are by custom read as none, so the data can hardly rule them out.
_CROSS_LOADINGS = 0.3
_MOST_PAIRS = 10


def relations(asked: Request) -> Section:
    fit, section = asked.fit, Section("How the factors relate")
    varies = "note" in fit.cross_correlation().attrs
    if fit.n_factors > 1:
        with section.trying("Cross-correlations"):
            _correlations(section, fit)
    if fit.n_factors > 1 and varies:
        caption = "The kernel changes with time, so no one matrix holds for the whole study."
        section.figure(
            "Cross-correlation over time", caption, lambda: correlation.correlation_by_time(fit)
        )
    elif fit.n_factors > 1:
        caption = "Between factors, at one time."
        section.figure("Cross-correlation", caption, lambda: correlation.cross_correlation(fit))
    if fit.n_factors > 1:
        with section.trying("Lead and lag"):
            _leads(section, fit)
    caption = "The slower a curve falls, the more one visit says about a distant one."
    caption += " The curves are pooled over the study's times." * varies
    section.figure("Correlation by lag", caption, lambda: correlation.correlation_by_lag(fit))
    return section


def _pair(fit: Fit, a: int, b: int) -> str:
    return f"{factor_label(fit, a)} and {factor_label(fit, b)}"


def _correlations(section: Section, fit: Fit) -> None:
    plain, wide = fit.cross_correlation(), fit.cross_correlation(cross_loadings=_CROSS_LOADINGS)
    unstable, values = is_unstable(fit), plain["estimate"].to_numpy()
    pairs = list(combinations(range(fit.n_factors), 2))
    pairs.sort(key=lambda pair: (unstable[list(pair)].any(), -abs(values[pair])))
    section.text(
        "A correlation between factors depends on which biomarkers are assigned to which. The "
        "interval takes that assignment as the model found it. The range also allows each "
        f"biomarker a small loading, of up to {_CROSS_LOADINGS:g}, on the other factor, which the "
        "data cannot rule out. Trust a correlation's sign only where its range excludes 0."
        + f" These are the strongest {_MOST_PAIRS} of {len(pairs)} pairs."
        * (len(pairs) > _MOST_PAIRS)
    )
    rows, sure = [], []
    for a, b in pairs:
        low, high = (float(wide[end][a, b]) for end in ("lower", "upper"))
        size, span = (
            x.replace("-", "−") for x in (f"{values[a, b]:z.2f}", f"{low:z.2f} to {high:z.2f}")
        )
        if low * high > 0 and not unstable[[a, b]].any():
            way = "rise and fall together" if low > 0 else "move in opposite ways"
            sure.append(
                f"Factors {_pair(fit, a + 1, b + 1)} {way}: correlation {size}, range {span}."
            )
        if "lower" in plain:
            size = interval(values[a, b], plain["lower"][a, b], plain["upper"][a, b])
        rows.append((_pair(fit, a + 1, b + 1), size, span))
    heading = "Correlation" + " (95% interval)" * ("lower" in plain)
    section.table(
        ("Factors", heading, "Range with small cross-loadings"), rows[:_MOST_PAIRS], (1, 2)
    )
    section.findings.extend(sure[:2])


def _leads(section: Section, fit: Fit) -> None:
    table = analysis.lead_lag(fit).sort_values("p", kind="stable")
    unit = "days" if fit.study.origins is not None else fit.study.time_column
    section.text("Does one factor lead another?", "heading")
    clear = int((table["q"] < FALSE_DISCOVERIES).sum())
    section.text(
        ("" if clear else "No lead is clear. ")
        + "The delay is the lag at which two factors are most related within subjects. A lead is "
        "no proof of a cause."
    )
    rows = []
    for row in table.head(_MOST_PAIRS).itertuples():
        first, second, ends = row.other_factor, row.factor, [row.lower, row.upper]
        if row.delay < 0:
            first, second, ends = second, first, [-row.upper, -row.lower]
        delay = interval(abs(row.delay), ends[0], ends[1], "z.3g").replace("inf", "∞")
        leader, follower = factor_label(fit, first), factor_label(fit, second)
        rows.append((leader, follower, delay, p_value(row.p), p_value(row.q)))
        if row.q < FALSE_DISCOVERIES and len(rows) <= 2:
            section.findings.append(
                f"Changes in factor {leader} come before those in factor {follower}, by {delay} "
                f"in units of {unit}."
            )
    columns = ("Earlier factor", "Later factor", f"Delay, {unit} (95% interval)", "p", "q")
    section.table(columns, rows, (2, 3, 4), "" if clear else "The estimates")
