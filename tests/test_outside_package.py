"""The example package, installed into an environment of its own and then removed."""

import json
import os
import shutil
import site
import subprocess
import sysconfig
import venv
from pathlib import Path

import pytest

import dfa4sil

PACKAGE = Path(__file__).parents[1] / "examples" / "dfa4sil-extras"

WITH = """
import json, warnings
import numpy as np
import dfa4sil
from dfa4sil.simulation import Design, RandomVisits
from dfa4sil.testing import check_engine, check_kernel

check_kernel("damped_cycle"), check_engine("saem")
warnings.simplefilter("ignore", dfa4sil.Dfa4silWarning)
short = dict(chains=2, draws=30, warmup=20, max_sweeps=30, workers=1, seed=1)
visits = RandomVisits(span=60, step=1)
cycle = {"log_frequency": np.log(2 * np.pi * 60 / 14), "phase": (0, 0.8)}
design = Design(n_subjects=100, visits=visits, kernel="damped_cycle", parameters=cycle,
                correlation=0.7)
study, truth = dfa4sil.simulate(design, seed=1)
fit = dfa4sil.fit(study, 2, kernel="damped_cycle", engine="saem", **short)
fit.save("fit.nc")
engines = {name: {"engine": name} for name in ("saem", "stem", "mcem")}
plain = Design(n_subjects=150, visits=visits, correlation=0.5)
compared = dfa4sil.compare(plain, engines, replicates=2, **short)
print(json.dumps({
    "period": fit.kernel()["period"].item(),
    "settled": bool(fit.diagnostics()["engine_converged"]),
    "correlation": fit.cross_correlation()["estimate"].values.tolist(),
    "finished": compared["finished"].values.ravel().tolist(),
    "mad": compared["mad_mean"].values.ravel().tolist(),
}))
"""
WITHOUT = """
import json
import dfa4sil

fit = dfa4sil.load("fit.nc")
try:
    refusal = str(fit.trajectories([1.0]))
except dfa4sil.Dfa4silError as error:
    refusal = str(error)
print(json.dumps({
    "names": dfa4sil.plugins()["name"].tolist(),
    "shape": fit.loadings()["estimate"].shape,
    "correlation": fit.cross_correlation()["estimate"].values.tolist(),
    "refusal": refusal,
}))
"""


@pytest.mark.slow
def test_install_fit_compare_remove_and_open(tmp_path):
    assert "saem" not in dfa4sil.plugins()["name"].tolist()
    home = tmp_path / "venv"
    venv.create(home, symlinks=os.name != "nt")
    paths = sysconfig.get_paths("venv", vars={"base": home, "platbase": home})
    # The environment borrows dfa4sil, pip and the build backend, so that nothing is downloaded.
    borrowed = [f"import site; site.addsitedir({folder!r})" for folder in site.getsitepackages()]
    Path(paths["purelib"], "borrowed.pth").write_text("\n".join(borrowed))

    def python(*arguments):
        command = [Path(paths["scripts"], "python"), *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    source = shutil.copytree(PACKAGE, tmp_path / "source")
    python("-m", "pip", "install", "--no-index", "--no-deps", "--no-build-isolation", source)
    shutil.rmtree(source)
    before = json.loads(python("-c", WITH))
    assert before["period"] == pytest.approx(14, rel=0.05)
    assert before["settled"]
    assert before["finished"] == [2, 2, 2]
    assert max(before["mad"]) < 0.15
    assert max(before["mad"]) - min(before["mad"]) < 0.04

    python("-m", "pip", "uninstall", "--yes", "dfa4sil-extras")
    after = json.loads(python("-c", WITHOUT))
    assert not {"saem", "damped_cycle"} & set(after["names"])
    assert after["shape"] == [30, 2]
    assert after["correlation"] == before["correlation"]
    assert "'damped_cycle' (from dfa4sil-extras 1.0.0)" in after["refusal"]
