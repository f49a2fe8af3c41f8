"""What a notebook shows."""

import subprocess
import sys
from xml.etree import ElementTree

import attrs
import pytest

from support import quick_fit

NAMES = ["<b>IL&6</b>", "$a$", *(f"b{g}" for g in range(6))]


def words(html):
    tree = ElementTree.fromstring(html.replace("<br>", " ").replace(" open>", ">"))
    return "".join(tree.itertext())


def test_a_study_shows_all_that_it_describes(small_study):
    study = attrs.evolve(small_study, biomarkers=NAMES, notes=("Two rows were <empty>.",))
    shown = words(study._repr_html_())
    assert all(line.strip() in shown for line in study.describe().splitlines())


def test_a_fit_shows_its_verdict_loadings_and_correlations(small_study):
    fit = quick_fit(attrs.evolve(small_study, biomarkers=NAMES))
    shown = words(fit._repr_html_())
    assert fit.diagnostics().attrs["verdict"] in shown
    assert f"{fit.cross_correlation()['estimate'].values[0, 1]:.2f}" in shown
    assert all(f"{name} " in shown for name in NAMES)


CELLS = """
from IPython.core.displaypub import DisplayPublisher
from IPython.core.interactiveshell import InteractiveShell

class Publisher(DisplayPublisher):
    def publish(self, data, *more, **named):
        shown.append(data)

class Shell(InteractiveShell):
    def enable_gui(self, gui=None):
        pass

shown, counts = [], []
shell = Shell.instance(display_pub_class=Publisher)
shell.display_formatter.active_types = shell.display_formatter.format_types
shell.displayhook.write_format_data = lambda data, more: shown.append(data)
shell.run_cell("%matplotlib inline")
shell.run_cell("import dfa4sil; study = dfa4sil.datasets.pbcseq().select(range(1, 9))")
draw = "dfa4sil.plots.visit_schedule(study)"
for cell in (draw, f"figure = {draw}", "figure", f"{draw}; {draw}"):
    shown.clear()
    shell.run_cell(cell).raise_error()
    counts.append(sum("image/png" in data for data in shown))
print(counts)
"""


@pytest.mark.slow
def test_each_figure_is_shown_once(tmp_path, monkeypatch):
    pytest.importorskip("IPython")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    ended = subprocess.run([sys.executable, "-c", CELLS], capture_output=True, text=True)
    assert ended.stdout.rstrip().endswith("[1, 1, 1, 2]"), ended.stdout + ended.stderr
