"""The start of a large study, which a sample of its subjects finds as well as all would."""

from collections.abc import Callable

import attrs
import numpy as np

from dfa4sil.inference.budget import START_SUBJECTS, START_VISITS
from dfa4sil.inference.chain import Chain
from dfa4sil.inference.journal import Journal
from dfa4sil.inference.supplied import is_scalable
from dfa4sil.inference.widths import width_for
from dfa4sil.interfaces import Array, Engine, Integers
from dfa4sil.model.cliques import WIDTHS, Width
from dfa4sil.model.outcome import RotationCheck
from dfa4sil.model.specification import Model
from dfa4sil.start.starting import start_chain
from dfa4sil.start.warm import WarmStart

_ROUGH = Width(4, 4, 8)
# The study's visits over the sample's.
_WORTH_A_REHEARSAL = 3


def start_any_size(
    model: Model,
    engine: Engine,
    warm: WarmStart | None,
    rng: np.random.Generator,
    prepare: Callable[[Chain], None],
    journal: Journal,
    zeros: bool = True,
) -> tuple[Chain, RotationCheck]:
    """`start_chain`, on subjects with about `START_VISITS` visits, and with long series cut.

    So an exact fit sets out from the same point as the approximate one.
    """
    process, ragged = model.process, model.process.ragged
    subjects, scalable = _sample(ragged.sizes, process.weights), is_scalable(engine)
    width = width_for(ragged.sizes, ragged.values.shape[1], process.k) if scalable else None
    if len(subjects) == len(ragged.sizes) and width is None:
        return start_chain(model, engine, warm, rng, prepare, journal, zeros)

    def moved(chain: Chain, to: Model) -> Chain:
        state = attrs.evolve(chain.state, factors=np.zeros((len(to.process.design), process.k)))
        prepare(chain := Chain(to, state, chain.hyperparameters, rng))
        chain.measure(to.sites)
        if engine.deterministic and engine.noise_pooling:
            chain.set_blind_visits_aside(True)
        return chain

    # A study that can afford only the narrowest cliques is too large to linger over its pilots.
    rough = model.on(subjects, _ROUGH if width == WIDTHS[-1] else width)
    chain, check = start_chain(rough, engine, warm, rng, prepare, journal, zeros)
    if scalable and len(ragged.times) > _WORTH_A_REHEARSAL * len(rough.process.design):
        chain = moved(chain, model.on(subjects, width))
        while engine.rehearse(chain):
            chain.iteration += 1
    return moved(chain, model), check


def _sample(sizes: Integers, weights: Array) -> Integers:
    """It is the same for every seed, as a deterministic engine's estimate must be."""
    if sizes.sum() <= START_VISITS or len(sizes) <= START_SUBJECTS:
        return np.arange(len(sizes))
    order = np.random.default_rng(0).permutation(np.flatnonzero(weights > 0))
    size = 1 + np.searchsorted(np.cumsum(sizes[order]), START_VISITS)
    # A few very long series are all needed, to tell their levels from their factors.
    return np.sort(order[: max(size, START_SUBJECTS)])
