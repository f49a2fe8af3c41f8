"""The start of a large study, which a sample of its subjects finds as well as all would."""

from collections.abc import Callable

import attrs
import numpy as np

from dfa4sil.inference.budget import START_SUBJECTS, START_VISITS
from dfa4sil.inference.chain import Chain
from dfa4sil.inference.journal import Journal
from dfa4sil.interfaces import Engine
from dfa4sil.model.outcome import RotationCheck
from dfa4sil.model.segments import Segments
from dfa4sil.model.specification import Model
from dfa4sil.start.starting import start_chain
from dfa4sil.start.warm import WarmStart


def start_any_size(
    model: Model,
    engine: Engine,
    warm: WarmStart | None,
    rng: np.random.Generator,
    prepare: Callable[[Chain], None],
    journal: Journal,
    zeros: bool = True,
) -> tuple[Chain, RotationCheck]:
    """`start_chain`, on subjects with about `START_VISITS` visits."""
    process, ragged = model.process, model.process.ragged
    if len(ragged.times) <= START_VISITS or ragged.owners[-1] < START_SUBJECTS:
        return start_chain(model, engine, warm, rng, prepare, journal, zeros)
    # The sample is the same for every seed, as a deterministic engine's estimate must be.
    owners = ragged.owners
    order = np.random.default_rng(0).permutation(np.unique(owners[process.weights > 0]))
    size = 1 + np.searchsorted(np.cumsum(np.bincount(owners, ragged.sizes)[order]), START_VISITS)
    # A few very long series are all needed, to tell their levels from their factors.
    chosen = np.flatnonzero(np.isin(owners, order[: max(size, START_SUBJECTS)]))
    sample = model.on(Segments.whole(ragged.offsets, chosen))
    found, check = start_chain(sample, engine, warm, rng, prepare, journal, zeros)
    state = attrs.evolve(found.state, factors=np.zeros((len(ragged.times), process.k)))
    chain = Chain(model, state, found.hyperparameters, rng)
    prepare(chain)
    chain.measure(model.sites)
    if engine.deterministic and engine.noise_pooling:
        chain.set_blind_visits_aside(True)
    return chain, check
