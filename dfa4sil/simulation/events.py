"""Events whose hazard follows the factors, and the end that they put to a subject's visits."""

from collections.abc import Mapping

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dfa4sil.errors import Dfa4silError
from dfa4sil.interfaces import Array, positive
from dfa4sil.runtime.arguments import check_amount
from dfa4sil.simulation.parts import numbers
from dfa4sil.study import Study

# The hazards are constant within so many equal steps of follow-up, at the factors' middle value.
_STEPS = 60


@attrs.frozen(kw_only=True, eq=False)
class Events:
    """For `Design(events=)`: the hazard is rate·exp(Σ_a association_a·y_a(t) + Σ_c effect_c·z_c).

    It runs from the design's first visit. The study gains the covariates `event_time` and `event`,
    which is 1 for the event, 2 for a competing one, and 0 if follow-up ended first. Visits after
    that time are dropped, and so is a subject with none left.

    Attributes:
        rate: The hazard where the factors and covariates are 0, for one unit of time.
        association: The log hazard ratio of each factor's current value, or one for all.
        effects: That of each numeric covariate.
        competing_rate: The rate of an event that rules the first out.
        competing_association: Its log hazard ratios for the factors.
        dropout_rate: The rate at which subjects are censored, at random.
        end: When everyone left is censored. The default is the last visit of all.
    """

    rate: float = attrs.field(validator=positive)
    association: ArrayLike = 0.0
    effects: Mapping[str, float] = attrs.Factory(dict)
    competing_rate: float = 0.0
    competing_association: ArrayLike = 0.0
    dropout_rate: float = 0.0
    end: float | None = None

    def __attrs_post_init__(self) -> None:
        for name in ("competing_rate", "dropout_rate"):
            check_amount(f"Events({name}=)", getattr(self, name))
        if not isinstance(self.effects, Mapping):
            raise Dfa4silError("Events(effects=) takes a dict from covariates to numbers.")

    def _associations(self, k: int) -> Array:
        """(k, causes), with drop-out as the last cause."""
        names = ("association", "competing_association")
        given = [numbers(f"Events({name}=)", getattr(self, name), (k,)) for name in names]
        return np.transpose([*given, np.zeros(k)])

    def _edges(self, first: float, last: float) -> Array:
        end = last if self.end is None else float(numbers("Events(end=)", self.end, ()))
        if end <= first:
            raise Dfa4silError(f"Events(end=) must come after the first visit, at {first:g}.")
        return np.linspace(first, end, _STEPS + 1)

    def _ended(self, study: Study, edges: Array, paths: Array, rng: np.random.Generator) -> Study:
        """`paths` are the factors in the middle of each step, (n, steps, k)."""
        table, logs = study.covariates, paths @ self._associations(paths.shape[2])
        if taken := [name for name in ("event_time", "event") if name in table]:
            raise Dfa4silError(f"Design(events=) makes the covariate {taken[0]!r}. Rename yours.")
        for name, effect in self.effects.items():
            if name not in table:
                raise Dfa4silError(
                    f"Events(effects=) names {name!r}, but `covariates` makes no such column."
                )
            values = numbers(f"The covariate {name!r}, which has an effect,", table[name])
            logs[..., 0] += values[:, None] * numbers(f"Events(effects=) of {name!r}", effect, ())
        hazards = np.exp(logs) * [self.rate, self.competing_rate, self.dropout_rate]
        # Each cause has a clock in each step, and the first to ring within its step is the event.
        waits = rng.standard_exponential(hazards.shape) / np.maximum(hazards, 1e-300)
        times = np.where(waits < edges[1] - edges[0], edges[:-1, None] + waits, np.inf).min(axis=1)
        event = np.where(np.isinf(times.min(axis=1)), 0, np.array([1, 2, 0])[times.argmin(axis=1)])
        ends = np.minimum(times.min(axis=1), edges[-1])
        table = pd.concat(
            [table, pd.DataFrame({"event_time": ends, "event": event}, table.index)], axis=1
        )
        rows = np.flatnonzero(study.times <= ends[study.visit_subjects])
        if not len(rows):
            raise Dfa4silError("Design(events=) left no visit. Lower its rates.")
        return attrs.evolve(study, covariates=table)._take(rows)
