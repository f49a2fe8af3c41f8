"""Which start a fit gets."""

from collections.abc import Callable

import numpy as np

from dfa4sil.inference.chain import Chain
from dfa4sil.inference.journal import Journal
from dfa4sil.interfaces import Engine
from dfa4sil.model.outcome import RotationCheck
from dfa4sil.model.specification import Model
from dfa4sil.start.automatic import automatic_start
from dfa4sil.start.guided import guided_start
from dfa4sil.start.pilots import first_look
from dfa4sil.start.warm import WarmStart


def start_chain(
    model: Model,
    engine: Engine,
    warm: WarmStart | None,
    rng: np.random.Generator,
    prepare: Callable[[Chain], None],
    journal: Journal,
    zeros: bool = True,
) -> tuple[Chain, RotationCheck]:
    """The chain that the engine goes on with. `prepare` is applied to each chain that is made.

    `zeros` is as in `automatic_start`.
    """
    if warm is not None:
        chain, check = warm.chain(model, engine, rng, prepare, journal), RotationCheck()
    else:
        look = first_look(model, engine, rng, prepare, journal)
        free = model.roles.exchangeable
        chain, check = automatic_start(*look, zeros) if free else guided_start(*look)
    chain.rng = rng
    chain.measure(model.sites)
    return chain, check
