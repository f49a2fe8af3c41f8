"""Priors on the loadings."""

from dfa4sil_plugins.priors.guided import Guided
from dfa4sil_plugins.priors.horseshoe import Horseshoe
from dfa4sil_plugins.priors.soft_spike import SoftSpike
from dfa4sil_plugins.priors.spike_slab import SpikeSlab

__all__ = ["Guided", "Horseshoe", "SoftSpike", "SpikeSlab"]
