"""The start of a large study, which a sample of its subjects finds as well as all would."""

from collections.abc import Callable

import attrs
import numpy as np

from dfa4sil.inference.chain import Chain
from dfa4sil.inference.journal import Journal
from dfa4sil.inference.supplied import is_scalable
from dfa4sil.inference.widths import width_for
from dfa4sil.interfaces import Engine
from dfa4sil.model.cliques import WIDTHS, Width
from dfa4sil.model.outcome import RotationCheck
from dfa4sil.model.specification import Model
from dfa4sil.start.starting import start_chain
from dfa4sil.start.warm import WarmStart

_ROUGH = Width(4, 4, 8)


def start_any_size(
    model: Model,
    engine: Engine,
    warm: WarmStart | None,
    rng: np.random.Generator,
    prepare: Callable[[Chain], None],
    journal: Journal,
    zeros: bool = True,
) -> tuple[Chain, RotationCheck]:
    """`start_chain`, on a sample of subjects, and with long series cut.

    So an exact fit sets out from the same point as the approximate one.
    """
    process, ragged = model.process, model.process.ragged
    subjects, scalable = model.sample_subjects, is_scalable(engine)
    width = width_for(ragged.sizes, ragged.values.shape[1], process.k) if scalable else None
    if len(subjects) == len(ragged.sizes) and width is None:
        return start_chain(model, engine, warm, rng, prepare, journal, zeros)
    # A study that can afford only the narrowest cliques is too large to linger over its pilots.
    sample = model.on(subjects, _ROUGH if width == WIDTHS[-1] else width)
    found, check = start_chain(sample, engine, warm, rng, prepare, journal, zeros)
    state = attrs.evolve(found.state, factors=np.zeros((len(ragged.times), process.k)))
    prepare(chain := Chain(model, state, found.hyperparameters, rng))
    chain.measure(model.sites)
    if engine.deterministic and engine.noise_pooling:
        chain.set_blind_visits_aside(True)
    return chain, check
