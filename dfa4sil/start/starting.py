"""Which start a fit gets."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dfa4sil.inference.chain import Chain
from dfa4sil.inference.journal import Journal
from dfa4sil.interfaces import Engine
from dfa4sil.model.loadings.anchor import Anchored
from dfa4sil.model.outcome import RotationCheck
from dfa4sil.model.specification import Model
from dfa4sil.start.automatic import automatic_start, smooth_start
from dfa4sil.start.given import rotation_of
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

    `zeros` is as in `smooth_start`.
    """
    look = partial(first_look, model, engine, rng, prepare, journal)
    found, pooling = None, engine.noise_pooling
    if warm is not None:
        found = warm.chain(model, engine, rng, prepare, journal), RotationCheck()
    elif isinstance(model.prior, Anchored):
        anchor = model.prior.anchor
        start = rotation_of(np.copysign(1, (anchor**3).sum(axis=0)) * anchor, model.process.ragged)
        found = look(pooling)[1].run(start), RotationCheck(zeros=False)
    elif model.prior.dense and model.roles.exchangeable:
        # If the zeros are real, the model fits as it is, and pooling would only bias it.
        found, pooling = smooth_start(*look(pooling), zeros), 0.0
    search = automatic_start if model.roles.exchangeable else guided_start
    chain, check = found or search(*look(pooling))
    chain.rng = rng
    chain.measure(model.sites)
    return chain, check
