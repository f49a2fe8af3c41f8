"""The doubts in a fit's `diagnostics` group, and the verdict that they add up to."""

import json
from collections.abc import Iterable
from itertools import takewhile

import attrs
import xarray as xr

from dfa4sil.results.doubts import Doubt, Gravity
from dfa4sil.results.stability import findings

_OPENINGS = {
    Gravity.INFERENCE: "Do not rely on this fit as it is.",
    Gravity.FACTORS: "The chains converged, but take care in interpreting the factors.",
}
_NOTHING_SHARED = (
    "The data show no shared structure: a factor found in half of the subjects does not help to "
    "predict the other half. Take this fit's factor for noise, and use only its predictions."
)
# How each sentence of format 1 begins, after any "Factor 2 is".
_FORMAT_1 = {
    "The chains disagree:": "chains_disagree",
    "The chains disagree on": "correlations_disagree",
    "The chains are too short": "short_chains",
    "The starts disagree": "rival_rotation",
    "The kernel": "kernel_misfit",
    "empty": "empty",
    "nearly empty": "nearly_empty",
    "Two factors correlate": "collinear",
    "faint": "faint",
    "set by a few": "near_copies",
    "No subject has two": "single_visits",
    "The time grid": "time_grid",
    "Gross outliers": "outliers",
}


def gravest(doubts: Iterable[Doubt]) -> Gravity:
    return max((doubt.gravity for doubt in doubts), default=Gravity.DATA)


def with_doubts(found: xr.Dataset, doubts: Iterable[Doubt]) -> xr.Dataset:
    """The diagnostics with these doubts in place of any others, and `converged` to match."""
    ordered = sorted(doubts, key=lambda doubt: -doubt.gravity)
    found = found.assign(converged=gravest(ordered) == Gravity.DATA)
    found.attrs = {key: text for key, text in found.attrs.items() if key == "engine"}
    return found.assign_attrs(doubts=json.dumps([attrs.asdict(doubt) for doubt in ordered]))


def doubts_of(found: xr.Dataset) -> list[Doubt]:
    """The records, gravest first. Format 1 kept only sentences, which are made into records."""
    if "doubts" in found.attrs:
        return [Doubt(**fields) for fields in json.loads(found.attrs["doubts"])]
    sentences = found.attrs["warnings"].splitlines()
    if found["engine_converged"]:
        return [_from_sentence(sentence) for sentence in sentences]
    stopped = Doubt("engine", figures={"reason": found.attrs["engine"]})
    return [stopped, *map(_from_sentence, sentences[1:])]


def _from_sentence(text: str) -> Doubt:
    first, *words = text.split(" ")
    factors = []
    if first in ("Factor", "Factors"):
        factors = list(takewhile(str.isdecimal, (word.rstrip(",") for word in words)))
        text = " ".join(words[len(factors) + 1 :])
    kind = next((kind for start, kind in _FORMAT_1.items() if text.startswith(start)), "other")
    return Doubt(kind, factors, {"text": text})


def worded(
    found: xr.Dataset, inclusion: xr.DataArray, stability: xr.Dataset | None = None
) -> xr.Dataset:
    """The diagnostics with the attributes `verdict` and `warnings`, for people to read."""
    doubts = doubts_of(found)
    opening = _OPENINGS.get(gravest(doubts)) or _all_is_well(found, inclusion)
    sentences = [str(doubt) for doubt in doubts]
    if not found.get("shared_structure", True):
        opening = _NOTHING_SHARED
    elif stability is not None:
        # A finding comes first, unless the fit cannot be relied on for it.
        parts = [" ".join(findings(stability)), opening]
        opening = " ".join(parts[::-1] if gravest(doubts) == Gravity.INFERENCE else parts)
    if "r_hat" not in found:
        opening = opening.replace("The chains converged", "The fit converged")
    return found.assign_attrs(
        verdict=" ".join([opening, *sentences]).strip(), warnings="\n".join(sentences)
    )


def _all_is_well(found: xr.Dataset, inclusion: xr.DataArray) -> str:
    opening = f"The fit converged. {found.attrs['engine']}"
    if "r_hat" not in found or found["r_hat"].isnull().all():
        return opening  # draws that come from no chain
    ess = found["ess_bulk"].where(inclusion.to_numpy() > 0.5).min()
    return (
        f"{opening} The largest R-hat of a loading is {float(found['r_hat'].max()):.3f}, and "
        f"every included loading has at least {float(ess):.0f} effective draws."
    )
