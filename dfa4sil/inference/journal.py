"""Resuming a start, whose place in its own logic cannot be saved.

A start is decided by its seed. So it is run again from the top, and each costly step that an
earlier call finished gives its recorded result.
"""

import copy
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from dfa4sil.inference.checkpoint import Tree


@attrs.define
class Journal:
    """The finished steps, in order.

    Attributes:
        on_step: Called after each new one. Without it, nothing is recorded.
    """

    steps: list[Tree] = attrs.Factory(list)
    on_step: Callable[[], None] | None = None
    _place: int = 0

    def once(self, rng: np.random.Generator, work: Callable[[], Any]) -> Any:
        """`work()`, which may change only `rng`, and gives what a checkpoint can hold."""
        if self.on_step is None:
            return work()
        if self._place == len(self.steps):
            self.steps.append({"result": work(), "rng": rng.bit_generator.state})
            self.on_step()
        step, self._place = self.steps[self._place], self._place + 1
        rng.bit_generator.state = step["rng"]
        return copy.deepcopy(step["result"])
