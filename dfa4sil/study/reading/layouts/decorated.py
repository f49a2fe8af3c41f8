"""Samples' names with words round them, as in "LFQ intensity K1" and "/data/K1.bam"."""

import re
from collections import defaultdict

from dfa4sil.errors import Dfa4silError
from dfa4sil.study.reading.layouts.sample_names import Samples
from dfa4sil.study.reading.options import Ambiguity, Options
from dfa4sil.study.reading.table import match_key
from dfa4sil.study.wording import listing, quote

_LONGEST = 300
_WORD = re.compile(r"[^\W_]+")


def decorated(cells: set[str], source: str, samples: Samples, options: Options) -> list[Samples]:
    """The samples under the names that most of them have among the `cells`, if there are such.

    A name counts only as whole words, so K1 is not in K12. Of several such forms `layer` chooses.
    """
    ids = samples.ids
    # Bare numbers stand inside too many other names: OTU_1 is not sample 1.
    keys = {match_key(name) for name in ids if name and (options.layer or not name.isdigit())}
    longest = max((len(_WORD.findall(key)) for key in keys), default=0)
    forms = defaultdict(set)
    for cell in cells:
        if len(cell) > _LONGEST or not re.search(r"[^\W\d_e]", cell):
            continue
        words = list(_WORD.finditer(cell))
        for i, start in enumerate(word.start() for word in words):
            for end in (word.end() for word in words[i : i + longest]):
                if cell[start:end] in keys:
                    forms[f"{cell[:start]}{{}}{cell[end:]}"].add(cell[start:end])
    common = {_label(form): form for form in sorted(forms) if 2 * len(forms[form]) > len(keys)}
    common.pop("", None)
    if options.layer is not None and common:
        if (form := common.get(_label(match_key(options.layer)))) is None:
            raise Dfa4silError(
                f"No sample's column in {source} is marked {quote(options.layer)}. Set layer= "
                f"to one of {listing(common, 20)}."
            )
        common = {"": form}
    if len(common) > 1:
        raise Ambiguity(
            f"{source} has several columns for each sample, marked {listing(common, 20)}. "
            "Choose the values with layer=.",
            layer=...,
        )
    return [
        Samples(samples.column, [n and form.replace("{}", n) for n in ids], {}, f"within {form!r}")
        for form in common.values()
    ]


def _label(form: str) -> str:
    return " ".join(_WORD.findall(form))
