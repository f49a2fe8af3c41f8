"""The notice that a fit will be long, with what would shorten it."""

import numpy as np

from dfa4sil.inference.supplied import supplies_draws
from dfa4sil.model.cliques import LONGEST_SHORT
from dfa4sil.runtime.notices import notify
from dfa4sil.stages import Plan

_LONG_SECONDS = 300


def announce_if_long(plan: Plan) -> None:
    settings, cost, engine = plan.settings, plan.cost, plan.spec.plugins.engine
    sampled = not supplies_draws(engine)
    main = cost.seconds(sampled * settings.chains * (settings.warmup + settings.draws))
    refits = settings.resamples * cost.share(0.5).seconds(0)
    if (seconds := main + refits) < _LONG_SECONDS:
        return
    remedies = ["resamples=0, which goes without stability"] * (refits > main)
    if not engine.deterministic:
        remedies.append('engine="variational"')
    if np.diff(plan.spec.study.offsets).max() > LONGEST_SHORT:
        remedies += ["exact=False"] * (settings.exact and engine.scalable)
        remedies.append("fewer visits, by study.bin_times(width)")
    remedies.append("fewer factors, or fewer subjects or biomarkers by study.select")
    minutes = float(f"{seconds / 60:.1g}")
    length = f"{minutes:.0f} minutes" if minutes < 120 else f"{minutes / 60:.0f} hours"
    notify(
        f"this fit may take about {length} of processor time. To shorten it, use "
        f"{'; or '.join(remedies)}. With checkpoint=, it can be stopped and resumed."
    )
