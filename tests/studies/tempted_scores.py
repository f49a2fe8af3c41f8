"""TEMPTED's subject scores: counts on standard input, scores on standard output, both as CSV.

gemelli needs libraries of its own, so `measurements` runs this file in another Python.
"""

import sys

import numpy as np
import pandas as pd
from biom import Table
from gemelli.tempted import tempted

if __name__ == "__main__":
    visits = pd.read_csv(sys.stdin, dtype={"subject": str})
    visits.index = [f"v{row}" for row in range(len(visits))]
    counts = visits.drop(columns=["subject", "time"])
    table = Table(np.array(counts, dtype=float).T, list(counts.columns), list(visits.index))
    found = tempted(table, visits[["subject", "time"]], "subject", "time", n_components=2)
    found[0].samples.to_csv(sys.stdout)
