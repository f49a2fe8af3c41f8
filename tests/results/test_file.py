import contextlib
import json
import subprocess
import sys
import warnings

import attrs
import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import dfa4sil
from dfa4sil import Dfa4silError
from dfa4sil.results.file import FORMAT_VERSION
from dfa4sil_plugins.kernels import Independent
from dfa4sil_plugins.means import Trend
from saved_fit import SAVED, estimates, first_numbers
from support import as_study, quick_fit, small_table


def answers(fit):
    return [
        *estimates(fit),
        *(fit.diagnostics(), fit.kernel(), fit.posterior, fit.trace),
        fit.sample_trajectories([5], draws=2),
    ]


def without_seal(path):
    """As another program leaves the file, so that its contents are checked and not its bytes."""
    path.write_bytes(path.read_bytes().partition(b"\ndfa4sil sha256 ")[0])
    return path


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(
    k=st.integers(1, 3),
    names=st.lists(st.text("aβ/ <$'0", min_size=1), min_size=5, max_size=5, unique=True),
    options=st.fixed_dictionaries(
        {
            "seed": st.integers(0, 2**80),
            "kernel": st.sampled_from(["cp", "lmc", Independent(nugget=False)]),
            "mean": st.sampled_from(["zero", "constant", Trend(by="arm")]),
            "prior": st.sampled_from(["spike_slab", "horseshoe"]),
            "residual": st.sampled_from(["intercept", "white", "drift"]),
            "time_grid": st.sampled_from(["exact", "reference"]),
            "chains": st.integers(1, 2),
        },
        optional={"engine": st.just("bayes")},
    ),
)
def test_any_fit_survives_saving_and_loading(tmp_path_factory, k, names, options):
    study = attrs.evolve(as_study(small_table(n=8, p=5)), biomarkers=names)
    fit, path = quick_fit(study, k, draws=8, **options), tmp_path_factory.mktemp("fit") / "f.nc"
    fit.save(path)
    dfa4sil.load(path).save(path)
    loaded = dfa4sil.load(without_seal(path))
    assert (loaded.study, loaded.settings, repr(loaded)) == (study, fit.settings, repr(fit))
    for before, after in zip(answers(fit), answers(loaded), strict=True):
        xr.testing.assert_identical(before, after)


@pytest.fixture
def saved(small_fit, tmp_path):
    small_fit.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_opens_in_xarray_and_arviz(saved, small_fit):
    with xr.open_datatree(saved) as tree:
        assert tree["posterior"]["loadings"].dims == ("chain", "draw", "biomarker", "factor")
        assert tree["observed_data"]["value"].shape == small_fit.study.values.shape
        assert tree.attrs["format_version"] == FORMAT_VERSION
        assert json.loads(tree.attrs["settings"])["kernel"]["package"] == "dfa4sil"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import arviz

        r_hat = arviz.rhat(arviz.from_netcdf(saved), var_names="loadings")["loadings"]
    np.testing.assert_allclose(r_hat.fillna(1), small_fit.diagnostics()["r_hat"], rtol=1e-6)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_released_format_opens_whole_and_is_saved_in_todays(version, tmp_path):
    fit = dfa4sil.load(SAVED / f"fit-format-{version}.nc")
    expected = json.loads((SAVED / f"fit-format-{version}.json").read_text())
    np.testing.assert_allclose(first_numbers(fit), expected, atol=1e-7)
    fit.save(tmp_path / "again.nc")
    with xr.open_dataset(tmp_path / "again.nc") as root:
        assert root.attrs["format_version"] == FORMAT_VERSION
    again = dfa4sil.load(without_seal(tmp_path / "again.nc"))
    assert (again.study, again.doubts, repr(again)) == (fit.study, fit.doubts, repr(fit))
    for before, after in zip(answers(fit), answers(again), strict=True):
        xr.testing.assert_identical(before, after)


def test_a_missing_plugin_only_stops_the_calls_that_need_it(small_study, tmp_path):
    @attrs.frozen
    class Private(Independent):
        name = "private"

    fit = quick_fit(small_study, kernel=Private())
    fit.save(tmp_path / "fit.nc")
    loaded = dfa4sil.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert loaded.cross_correlation().identical(fit.cross_correlation())
    with pytest.raises(Dfa4silError, match="needs the kernel 'private'"):
        loaded.trajectories([1])


def test_cut_files_are_refused(saved):
    whole = saved.read_bytes()
    for share in (0.001, 0.1, 0.5, 0.99):
        saved.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(Dfa4silError, match="truncated or damaged"):
            dfa4sil.load(saved)


@pytest.mark.parametrize("sealed", [True, False])
@pytest.mark.parametrize("what", ["a draw", "a time", "a name", "a scalar", "a setting"])
def test_a_changed_byte_is_noticed(saved, small_fit, what, sealed):
    tree = small_fit.to_datatree()
    sought = {
        "a draw": small_fit.posterior["noise_variance"].to_numpy().tobytes()[:16],
        "a time": small_fit.study.times.tobytes()[:16],
        "a name": b"s17\0",
        "a scalar": tree["constant_data"]["time_span"].to_numpy().tobytes(),
        "a setting": b'0, "chains"',
    }[what]
    whole = bytearray((saved if sealed else without_seal(saved)).read_bytes())
    whole[whole.rindex(sought)] ^= 1
    saved.write_bytes(whole)
    with pytest.raises(Dfa4silError, match="damaged"):
        dfa4sil.load(saved)


def test_no_changed_byte_changes_an_answer(saved, small_fit):
    whole = saved.read_bytes()
    for place in np.random.default_rng(0).integers(len(whole), size=200):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        with contextlib.suppress(Dfa4silError):
            loaded = dfa4sil.load(saved)
            assert place > len(whole) - 100, "only the label of the seal may change"
            assert loaded.to_datatree().identical(small_fit.to_datatree())


def test_a_copy_by_another_program_is_checked_by_its_contents(saved, small_fit, tmp_path):
    with xr.open_datatree(saved) as opened:
        tree = opened.load()
    squeezed = {"/posterior": {"loadings": {"zlib": True}}}
    tree.to_netcdf(copy := tmp_path / "copy.nc", encoding=squeezed)
    assert dfa4sil.load(copy).loadings().identical(small_fit.loadings())
    tree["added"] = xr.Dataset({"x": 1.0})
    tree.to_netcdf(copy)
    with pytest.raises(Dfa4silError, match="edits it on purpose must delete"):
        dfa4sil.load(copy)
    del tree.attrs["checksum"]
    tree.to_netcdf(copy)
    assert dfa4sil.load(copy).study == small_fit.study


def test_no_answer_shares_memory_with_its_fit(saved):
    fit = dfa4sil.load(saved)
    whole = fit.to_datatree().copy(deep=True)
    fit.posterior["loadings"] *= 2
    groups = [node.to_dataset() for node in fit.to_datatree().subtree]
    for answer in [*answers(fit)[:-1], fit.cross_correlation(), *groups]:
        for variable in answer.data_vars.values():
            if variable.dtype.kind in "fi" and variable.values.flags.writeable:
                variable.values[...] += 1
    assert fit.to_datatree().identical(whole)


def test_newer_foreign_and_absent_files_are_refused(saved, tmp_path):
    with netCDF4.Dataset(saved, "a") as file:
        file.format_version = FORMAT_VERSION + 1
    xr.Dataset({"rain": ("day", [1.0])}).to_netcdf(tmp_path / "weather.nc")
    (tmp_path / "table.csv").write_text("a,b\n")
    cases = {"fit.nc": "Upgrade", "weather.nc": "not a dfa4sil", "table.csv": "not a dfa4sil"}
    for name, message in (cases | {"absent.nc": "No such file"}).items():
        with pytest.raises(Dfa4silError, match=message):
            dfa4sil.load(tmp_path / name)


NO_ROOM = """
import resource, signal, sys
import dfa4sil
fit = dfa4sil.load(sys.argv[1])
signal.signal(signal.SIGXFSZ, getattr(signal, sys.argv[2]))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))
try:
    fit.save(sys.argv[1])
except dfa4sil.Dfa4silError as error:
    print(error, flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="limits the size of files")
@pytest.mark.parametrize("handler", ["SIG_IGN", "SIG_DFL"], ids=["full disk", "killed"])
def test_a_failed_save_leaves_the_old_file_whole(saved, handler):
    whole, command = saved.read_bytes(), [sys.executable, "-c", NO_ROOM, saved, handler]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert saved.read_bytes() == whole
    if handler == "SIG_IGN":
        assert "Cannot write" in ended.stdout
        assert list(saved.parent.iterdir()) == [saved]
    else:
        assert ended.returncode < 0
