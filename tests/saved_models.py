"""`python tests/saved_models.py` writes small outcome models of today's version in tests/data."""

import json

import numpy as np

from dfa4sil import analysis
from dfa4sil.analysis.outcomes.model import VERSION
from events import quietly, raw_table, read, robust_fit
from saved_fit import SAVED


def answers(model):
    """Numbers and names that do not depend on any simulation, since the file has its own study."""
    history = model.fit.study.select(model.fit.study.subjects[:5])
    if model.kind == "survival":
        tables = [model.risk(history, *asked).to_dataframe() for asked in ((0, 25), (9, 4))]
        tables += [model.coefficients, model.proportional_hazards, model.importance(10)]
    else:
        tables = [model.predict(history).to_dataframe(), model.importance()]
    numbers = [table.select_dtypes("number").stack().dropna() for table in tables]
    return [{" ".join(key): float(value) for key, value in own.items()} for own in numbers]


def samples():
    table = raw_table(1, 60).drop(columns=["g004", "g008"])
    table["score"] = np.log(table.groupby("subject")["g005"].transform("last"))
    fit = robust_fit(read(table).transform("log"), draws=8)
    options = {"cause": 1, "competing": 2, "adjust": ["age", "sex"]}
    yield analysis.survival(fit, "event_time", "event", **options)
    yield analysis.predictor(fit, "score", until=6, adjust="sex")


if __name__ == "__main__":
    with quietly():
        for model in samples():
            path = SAVED / f"{model.kind}-version-{VERSION}.nc"
            model.save(path)
            record = {"notes": model.notes, "answers": answers(model)}
            path.with_suffix(".json").write_text(json.dumps(record) + "\n")
