"""From each subject's cross-validated scores to a table, a recommendation and a verdict."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array
from dfa4sil.refits.scoring import BASELINES, SCORES, pooled
from dfa4sil.study import Study

_GRID = ("n_factors", "penalty")
CLEAR = 2.0  # standard errors
# More for k: the best of several too large fits wins by noise that subjects' scatter leaves out.
_CLEAR_FOR_K = 3.0
# That noise is about 0.001 a value, so a deficit ten times as large needs no such allowance.
_LARGE_DEFICIT = 0.01


def _deficits(sums: Array, counts: Array) -> tuple[Array, Array]:
    """How far each k falls short of the best joint log density, at the smallest λ."""
    joint = sums[:, 0, SCORES.index("joint_log_density")]
    return pooled(joint[joint.sum(axis=1).argmax()] - joint, counts[-1])


def recommended_k(sums: Array, counts: Array) -> int:
    """The position of the smallest k that is not clearly worse than the best."""
    deficit, error = _deficits(sums, counts)
    allowed = np.where(deficit > _LARGE_DEFICIT, CLEAR, _CLEAR_FOR_K) * error
    return int(np.argmax(deficit <= allowed))


def summarise(
    ks: Sequence[int],
    grid: Sequence[float],
    sums: Array,
    counts: Array,
    baselines: Array,
    unsettled: Array,
) -> xr.Dataset:
    """`sums` is (k, λ, scores, n), `counts` is (scores, n), and `baselines` is (2, n)."""
    found: dict[str, Any] = {}

    def add(name: str, dims: Any, pair: tuple[Array, Array]) -> None:
        found[name], found[f"{name}_se"] = (dims, pair[0]), (dims, pair[1])

    for j, name in enumerate(SCORES):
        add(name, _GRID, pooled(sums[:, :, j], counts[j]))
    best, errors = np.nanargmin(found["mae"][1], axis=1), sums[:, :, 0]
    excess = errors - errors[np.arange(len(ks)), best][:, None]
    found["mae_excess_se"] = _GRID, pooled(excess, counts[0])[1]
    found["unsettled"] = _GRID, unsettled
    add("deficit", "n_factors", _deficits(sums, counts))
    add("baseline_mae", "baseline", pooled(baselines, counts[0]))
    j = recommended_k(sums, counts)
    gain, error = pooled(excess[j, 0], counts[0])
    needless = grid[0] == 0 and gain <= CLEAR * error
    found |= {"best_n_factors": ks[j], "best_penalty": grid[0 if needless else best[j]]}
    names = np.array(BASELINES, dtype=object)
    return xr.Dataset(found, {"n_factors": list(ks), "penalty": list(grid), "baseline": names})


def _best(result: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """The recommended k's curve over λ, and its recommended cell."""
    curve = result.sel(n_factors=int(result["best_n_factors"]))
    return curve, curve.sel(penalty=float(result["best_penalty"]))


def _plausible(curve: xr.Dataset) -> Array:
    """The values of λ whose error is not clearly above the least."""
    close = curve["mae"] - curve["mae"].min() <= CLEAR * curve["mae_excess_se"]
    return curve["penalty"].to_numpy()[close.to_numpy()]


def findings(result: xr.Dataset) -> list[str]:
    """The result in sentences."""
    (curve, cell), ks, said = _best(result), result["n_factors"].to_numpy(), []
    k, penalty, grid = int(cell["n_factors"]), float(cell["penalty"]), curve["penalty"].to_numpy()
    if len(ks) > 1:
        said.append(f"k = {k} is the smallest that predicts new subjects as well as any tried.")
        if k == ks[0] > 1:
            said.append("No smaller k was tried.")
    if len(grid) > 1:
        close = _plausible(curve)
        least = f"λ = {penalty:.3g} has the least error."
        said.append(least if penalty else "No λ predicts clearly better than 0.")
        if len(close) > 1:
            said.append(
                f"{len(close)} of the {len(grid)} values, from {close[0]:.3g} to {close[-1]:.3g}, "
                "are within two standard errors of the least."
            )
        if penalty == grid[0] > 0:
            said.append("It is the smallest tried, so try 0 as well.")
    mean, line = result["baseline_mae"].to_numpy()
    said.append(
        f"With k = {k} and λ = {penalty:.3g}, the mean absolute error is {float(cell['mae']):.3f} "
        f"standard deviations, against {mean:.3f} for the subject's mean and {line:.3f} for "
        f"interpolation, and {100 * result.attrs['level']:g}% intervals cover "
        f"{float(cell['coverage']):.1%}."
    )
    return said


def doubts(result: xr.Dataset, study: Study) -> list[str]:
    """Reasons not to take the recommendation as it is."""
    (curve, cell), ks, said = _best(result), result["n_factors"].to_numpy(), []
    grid = curve["penalty"].to_numpy()
    if len(ks) > 1 and cell["n_factors"] == ks[-1] < study.n_biomarkers - 1:
        said.append(
            f"k = {ks[-1]} is the largest tried, and a larger one may predict better. Extend "
            "n_factors, or choose by variance_explained and match_factors."
        )
    # On a flat curve the least error falls at the edge by chance, which calls for nothing.
    if len(grid) > 1 and cell["penalty"] == grid[-1] and _plausible(curve)[0] > grid[0]:
        said.append(
            f"λ = {grid[-1]:.3g} is the largest tried, and a larger one may predict better. Give "
            "cross_validate a longer list as penalty=."
        )
    if 2 * cell["unsettled"] > result.attrs["folds"]:
        said.append(
            f"At the recommended setting the engine did not settle in {int(cell['unsettled'])} of "
            f"{result.attrs['folds']} folds. Give it more iterations, with engine=."
        )
    return said


def cross_validation_table(result: xr.Dataset) -> pd.DataFrame:
    """The result of `cross_validate` with a row for each k and λ tried, and each baseline.

    For `compare_models`, the rows are the settings, with their differences from the first.
    """
    if not isinstance(result, xr.Dataset) or "baseline_mae" not in result:
        raise Dfa4silError(
            "cross_validation_table takes the result of cross_validate or compare_models, or the "
            'cross_validation of a fit made with penalty="cv".'
        )
    names = [name + suffix for name in SCORES for suffix in ("", "_se")]
    if "setting" in result.dims:
        names += [f"{name}_difference{suffix}" for name in SCORES for suffix in ("", "_se")]
        table = result[["n_factors", *names]].isel(other_setting=0, drop=True).to_dataframe()
        table = table.rename_axis("predictor").reset_index()
    else:
        table = result[names].to_dataframe(_GRID).dropna(subset="mae").reset_index()
        table.insert(0, "predictor", "model")
        best = [table[name] == result[f"best_{name}"].item() for name in _GRID]
        table["recommended"] = best[0] & best[1]
    baselines = pd.DataFrame(
        {
            "predictor": result["baseline"].to_numpy(),
            "mae": result["baseline_mae"].to_numpy(),
            "mae_se": result["baseline_mae_se"].to_numpy(),
        }
    )
    if "recommended" not in table:
        return pd.concat([table, baselines], ignore_index=True)
    baselines["recommended"] = False
    return pd.concat([table, baselines], ignore_index=True).astype({"n_factors": "Int64"})
