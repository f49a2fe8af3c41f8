"""`load`: whatever a `save` wrote."""

import json
from typing import Any

from dfa4sil.errors import Dfa4silError
from dfa4sil.results.file import OUTCOME_GROUP, damaged, read_tree
from dfa4sil.results.fit import fit_of
from dfa4sil.runtime.files import PathLike


def load(path: PathLike) -> Any:
    """Open a saved Fit, Survival or Predictor. Nothing in the file is run or imported."""
    tree = read_tree(path)
    if OUTCOME_GROUP not in tree.children:
        return fit_of(tree, path)
    from dfa4sil.analysis.outcomes import model, predictor, survival  # a fit needs none of this

    own = tree[OUTCOME_GROUP].to_dataset()
    try:
        if (version := int(own.attrs["version"])) > model.VERSION:
            raise Dfa4silError(
                f"{path} holds an outcome model of version {version}, and this dfa4sil reads up to "
                f"{model.VERSION}. Upgrade dfa4sil to open it."
            )
        record = json.loads(own.attrs["model"])
        kind = {kind.kind: kind for kind in (survival.Survival, predictor.Predictor)}[
            record["kind"]
        ]
        found = kind(fit_of(tree, path), record["settings"])
        found.notes = record["notes"]
        found._restore(own)
    except (KeyError, ValueError, TypeError) as error:
        raise damaged(path, error) from None
    return found
