"""Final draws that an engine supplies itself, in place of Gibbs chains."""

import numpy as np

from dfa4sil.errors import Dfa4silError
from dfa4sil.inference.budget import Storage
from dfa4sil.inference.chain import Chain
from dfa4sil.interfaces import Engine


def supplies_draws(engine: Engine) -> bool:
    return type(engine).final_draws is not Engine.final_draws


def is_scalable(engine: Engine) -> bool:
    """Whether a fit takes nothing but exact steps, which alone can work on cliques or stream."""
    return engine.scalable and engine.deterministic and supplies_draws(engine)


def supplied_draws(engine: Engine, chain: Chain, storage: Storage) -> dict[str, np.ndarray]:
    """As `Sampler.draws`, for one chain in which only the loadings and effects vary."""
    state, n = chain.state, storage.draws
    loadings = np.asarray(engine.final_draws(chain, n), dtype=storage.dtype)
    if loadings.shape != (n, *state.loadings.shape) or not np.isfinite(loadings).all():
        raise Dfa4silError(
            f"`final_draws` of the engine {engine.name!r} must return finite loadings of shape "
            f"{(n, *state.loadings.shape)}; it returned shape {loadings.shape}."
        )
    # A latent variable of each loading's own has no one value that goes with all its draws.
    fixed = {
        f"prior_{name}": value
        for name, value in state.prior.items()
        if np.shape(value) != state.loadings.shape
    }
    fixed |= {f"residual_{name}": value for name, value in state.residual.items()}
    repeated = {
        name: np.full((1, n, *np.shape(value)), value, storage.dtype)
        for name, value in fixed.items()
    }
    if chain.sites is not None:
        repeated["effects"] = chain.draw_effects(n, chain.rng).astype(storage.dtype)[None]
    return {"loadings": loadings[None].copy(), **repeated}
