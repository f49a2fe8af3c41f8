"""The wheel, installed outside the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

import dfa4sil
from dfa4sil.runtime.compile_cache import cache_folder

ROOT = Path(__file__).parents[1]
OUTSIDE = ("PYTHONPATH", "NUMBA_CACHE_DIR")
UNDER_WAY = shutil.ignore_patterns("*.lock", "*.part")


def test_the_wheel_holds_every_file_of_both_packages(tmp_path, monkeypatch):
    from hatchling.build import build_wheel

    monkeypatch.chdir(ROOT)
    with zipfile.ZipFile(tmp_path / build_wheel(str(tmp_path))) as wheel:
        held = set(wheel.namelist())
    for package in (ROOT / "dfa4sil", ROOT / "plugins/dfa4sil_plugins"):
        files = [p for p in package.rglob("*") if p.is_file() and "__pycache__" not in p.parts]
        assert {path.relative_to(package.parent).as_posix() for path in files} <= held


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="uses the layout of a POSIX environment")
@pytest.mark.parametrize("cache", ["borrowed", "empty"])
def test_the_demo_runs_from_the_wheel_and_compiles_once(cache, tmp_path):
    def run(*command):
        environment = {key: value for key, value in os.environ.items() if key not in OUTSIDE}
        ended = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert ended.returncode == 0, ended.stderr
        return ended

    run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    venv.create(tmp_path / "env", with_pip=True)
    python, command = tmp_path / "env/bin/python", tmp_path / "env/bin/dfa4sil"
    run(python, "-m", "pip", "install", "--no-deps", *tmp_path.glob("*.whl"))
    # The dependencies are borrowed; the checkout is not, as a .pth file does not run other ones.
    (packages,) = tmp_path.glob("env/lib/*/site-packages")
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    where = run(
        python, "-c", "import dfa4sil, dfa4sil_plugins as p; print(dfa4sil.__file__, p.__file__)"
    )
    assert where.stdout.count(str(packages)) == 2
    assert (packages / "dfa4sil/py.typed").exists()

    if cache == "empty":
        assert "compiling" in run(command, "demo").stderr
    else:
        shutil.copytree(cache_folder(), packages / "dfa4sil/__pycache__/compiled", ignore=UNDER_WAY)
        run(command, "demo", "--resamples", "4", "--no-survival")
    (saved,) = tmp_path.glob("dfa4sil-demo/*.nc")
    assert dfa4sil.load(saved).study.n_subjects == 312
    assert list(tmp_path.glob("dfa4sil-demo/*.png"))
    table = packages / "dfa4sil/datasets/pbcseq.csv"
    options = "--subject patient --time day --factors 1 --covariates age,sex,status,futime"
    options += " --transform log --preset robust --resamples 0 --draws 20 --output f.nc"
    assert "compiling" not in run(command, "fit", table, *options.split()).stderr
