"""How measurements arise."""

from dfa4sil_plugins.likelihoods.bernoulli import Bernoulli
from dfa4sil_plugins.likelihoods.counts import Counts
from dfa4sil_plugins.likelihoods.gaussian import Gaussian
from dfa4sil_plugins.likelihoods.student_t import StudentT

__all__ = ["Bernoulli", "Counts", "Gaussian", "StudentT"]
