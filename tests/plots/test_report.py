import json
import re
import shutil

import pytest
from matplotlib import pyplot

import dfa4sil
from dfa4sil import Dfa4silError
from dfa4sil.plots.prose import methods

# Without these, Chromium itself calls home.
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def page(awkward, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    pathways = {"<u>all</u>": awkward.study.biomarkers[:4]}
    assert awkward.report(path, by='"><b>$s_$', title="<h5>Trial", pathways=pathways) == path
    assert not pyplot.get_fignums()
    return path


def figures(text):
    return re.findall(r'<img alt="([^"]*)"', text)


def test_the_verdict_comes_first_and_says_when_a_fit_failed(page):
    headings = re.findall(r"<h2>(.*)</h2>", page.read_text("utf-8"))
    assert headings == [
        "Convergence: not passed",
        "Findings",
        *headings[2:-3],
        *("Methods", "Traces", "Settings"),
    ]
    assert headings.index("Groups") < headings.index("Data") < headings.index("Predictive checks")


def test_names_stay_text(page):
    text = page.read_text("utf-8")
    assert not re.search("<(script|h5|u|i)>", text)
    assert "&lt;script&gt;alert(1)&lt;/script&gt;" in text
    assert "{{ 7*7 }}" in text


def test_in_a_browser_every_figure_shows_and_no_request_leaves(page):
    api = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if found is None:
        pytest.skip("chromium is not on PATH")
    requests, complaints = [], []
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=found, args=QUIET)
        tab = browser.new_page(viewport={"width": 1280, "height": 720}, offline=True)
        tab.on("request", lambda request: requests.append(request.url))
        # The page's policy blocks a request before it is made, and says so on the console.
        tab.on("console", lambda message: complaints.append(message.text))
        tab.goto(page.as_uri())
        sizes = tab.evaluate("[...document.images].map(i => [i.naturalWidth, i.width])")
        overflow = tab.evaluate("document.documentElement.scrollWidth - innerWidth")
        verdict, text = tab.locator("#verdict").bounding_box(), tab.inner_text("body")
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [page.as_uri()]
    assert not complaints
    assert len(sizes) == len(figures(page.read_text("utf-8"))) >= 13
    # Decoded, and not shrunk so far that its labels are hard to read.
    assert all(natural > 300 and shown >= 0.95 * natural for natural, shown in sizes)
    assert overflow <= 0
    assert verdict["y"] + verdict["height"] < 720
    assert "<script>alert(1)</script>" in text


@pytest.mark.usefixtures("text_only")
def test_a_fit_whose_kernel_is_not_installed_gives_what_it_can(fitted, tmp_path):
    tree, settings = fitted.to_datatree(), fitted.settings
    settings["kernel"] |= {"name": "lost", "package": "elsewhere"}
    tree.attrs = tree.attrs | {"settings": json.dumps(settings)}
    tree.to_netcdf(tmp_path / "fit.nc")
    text = dfa4sil.load(tmp_path / "fit.nc").report(tmp_path / "r.html").read_text("utf-8")
    assert {"Loadings", "Cross-correlation", "Top loadings", "Chains"} <= set(figures(text))
    assert "Trajectories by status: left out. This call needs the kernel &#39;lost&#39;" in text
    assert "Trajectories by sex: left out" in text


def test_one_factor_one_visit_each_and_no_covariates(raw, short_fit, tmp_path):
    first = raw.transform("log").to_dataframe().groupby("patient").head(1)
    study = dfa4sil.read_study(first[["patient", "day", *raw.biomarkers]], "patient", "day")
    text = short_fit(study, 1).report(tmp_path / "r.html").read_text("utf-8")
    assert "Trajectories" in figures(text)
    assert "No subject has two visits, so none can be predicted" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [({"by": "arm"}, "no covariate 'arm'"), ({"top": 0}, "top"), ({"pathways": "no.gmt"}, "gmt")],
)
@pytest.mark.usefixtures("text_only")
def test_a_bad_option_is_an_error_and_keeps_the_old_file(fitted, tmp_path, options, message):
    path = tmp_path / "r.html"
    path.write_text("old")
    with pytest.raises(Dfa4silError, match=message):
        fitted.report(path, **options)
    assert path.read_text() == "old"


def test_the_methods_follow_the_settings(raw, short_fit, fitted):
    study = raw.transform("normal_scores").regress_out("age")
    other = methods(short_fit(study, 1, kernel="independent", mean="zero", penalty=3.0, seed=77))
    for phrase in ("normal scores", "for age", "1 factor ", "mean of zero", "λ = 3", "seed 77"):
        assert phrase in other
        assert phrase not in methods(fitted)
    assert "did not pass" in other
