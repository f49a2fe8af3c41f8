"""The tables of docs/performance.md, from one run's figures. What did not run is a dash."""

import platform

import psutil
from cpuinfo import get_cpu_info

from dfa4sil.runtime.threads import available_cores

COHORTS = {"dgp4lcf": "DGP4LCF's example, k = 4", "tongji": "Tongji, k = 8"}
TIME = "time"
# Each row's label, benchmark, figure and format.
PEER = [
    ("dfa4sil", "whole_fit", "seconds", TIME),
    ("MEFISTO", "whole_fit", "mefisto_seconds", TIME),
    ("Ratio", "whole_fit", "ratio", "{:.2f}"),
    ("Hold-out MAE of dfa4sil", "whole_fit", "mae", "{:.3f}"),
    ("Hold-out MAE of MEFISTO", "whole_fit", "mefisto_mae", "{:.3f}"),
    (
        "Effective draws that 95% of included loadings reach",
        *("whole_fit", "ess_5th_percentile", "{:,.0f}"),
    ),
]
STAGES = [
    ("Start", "start", "median", TIME),
    ("One sweep", "sweep", "ms", "{:.2g} ms"),
    (
        "Effective draws a second, of the median included loading",
        *("sweep", "median_effective_draws_a_second", "{:,.0f}"),
    ),
    ("A sweep, over its floor", "sweep", "times_the_floor", "{:.1f}"),
    ("One M-step", "mstep", "median", TIME),
    ("Aligning 2,000 draws", "alignment", "median", TIME),
    ("R-hat and effective sample sizes", "diagnostics", "median", TIME),
    ("Predicting the hold-out", "prediction", "median", TIME),
    ("Saving", "saving", "median", TIME),
]
OMICS = {"breda": "breda, k = 4", "radboud": "radboud, k = 5", "ibd": "ibd, k = 5"}
VARIATIONAL = [
    ('`engine="variational"`', "variational", "seconds", TIME),
    ("The default", "variational", "default_seconds", TIME),
    ("Ratio", "variational", "ratio", "{:.2f}"),
    ("Hold-out error, over the default's", "variational", "error_ratio", "{:.3f}"),
    ('Time with `residual="drift"`, over that without', "variational", "drift_ratio", "{:.1f}"),
]
ROBUST = [
    ('`preset="robust"`, with its 20 refits', "robust", "seconds", TIME),
    ("MEFISTO", "robust", "mefisto_seconds", TIME),
    ("Ratio", "robust", "ratio", "{:.2f}"),
    ("Time with k left out, over that with k given", "robust", "k_ratio", "{:.1f}"),
]
STARTING = [
    ("`import dfa4sil`, over `import xarray`", "import", "ratio_to_xarray", "{:.2f}"),
    ("The same with `fit` loaded", "import", "with_fit_loaded", "{:.1f}"),
]
FIRST_CASES = {"paper": 'The design `"paper"`, k = 4', "pbcseq": "pbcseq, k = 3"}
FIRST_RUN = [
    ("The first fit", "first_run", "seconds", TIME),
    ("The second fit", "first_run", "second_run_seconds", TIME),
]
SIZES = {
    "ten_times_the[subjects]": ["2,000", "2–5", "100", "4"],
    "ten_times_the[biomarkers]": ["200", "2–5", "1,000", "4"],
    "large[biobank]": ["10,000", "2–5", "100", "4"],
    "large[population]": ['100,000, `engine="variational"`', "2–5", "100", "4"],
    "large[transcriptome]": ["50", "8", "20,000", "10"],
}
BY_SIZE = {"seconds": TIME, "peak_gb": "{:.1f} GB", "mad": "{:.3f}", "loading_rmse": "{:.3f}"}


def _table(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def tables(recorded):
    def cell(benchmark, figure, form):
        if (value := recorded.get(f"test_{benchmark}", {}).get(figure)) is None:
            return "–"
        if form == TIME:
            return f"{value:.3g} s" if value >= 1 else f"{1e3 * value:.3g} ms"
        return form.format(value)

    def by_cohort(rows, cohorts=COHORTS):
        filled = [
            [label, *(cell(f"{benchmark}[{cohort}]", *rest) for cohort in cohorts)]
            for label, benchmark, *rest in rows
        ]
        return _table(["", *cohorts.values()], filled)

    machine = [get_cpu_info().get("brand_raw", platform.machine()), str(available_cores())]
    machine += [f"{psutil.virtual_memory().total / 2**30:.0f} GB", platform.python_version()]
    sizes = [
        [*size, *(cell(name, *figure) for figure in BY_SIZE.items())]
        for name, size in SIZES.items()
    ]
    growth = [
        [
            f"Ten times the {what}",
            *(cell(f"ten_times_the[{what}]", f"{x}_ratio", "×{:.1f}") for x in ("time", "memory")),
        ]
        for what in ("subjects", "biomarkers")
    ]
    columns = ["Subjects", "Visits", "Biomarkers", "k", "Time", "Memory", "MAD", "Loading RMSE"]
    return "\n\n".join(
        [
            _table(["Processor", "Cores", "Memory", "Python"], [machine]),
            by_cohort(PEER),
            by_cohort(ROBUST, dict(list(OMICS.items())[:2])),
            by_cohort(VARIATIONAL, OMICS),
            f"With k = 15 on ibd it takes {cell('fifteen_factors', 'median', TIME)}.",
            by_cohort(STAGES),
            _table(columns, sizes),
            _table(["Against 200 subjects and 100 biomarkers", "Time", "Memory"], growth),
            _table(["Starting up", ""], [[label, cell(*rest)] for label, *rest in STARTING]),
            by_cohort(FIRST_RUN, FIRST_CASES),
        ]
    )
