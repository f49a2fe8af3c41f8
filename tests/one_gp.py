"""The baseline for prediction: one Gaussian process for each biomarker, by maximum likelihood.

Each has a line in time, a subject's intercept, an Ornstein–Uhlenbeck process and noise.
"""

import numpy as np
from scipy.optimize import minimize


def _covariance(logs, s, t):
    intercept, drift, _, rate = np.exp(logs)
    return intercept + drift * np.exp(-rate * np.abs(s[..., :, None] - t[..., None, :]))


def _deviance(logs, groups):
    """With the line profiled out. Each group has the subjects with one number of values."""
    sums, volume = np.zeros((3, 3)), 0.0
    for times, values in groups:
        root = np.linalg.cholesky(
            _covariance(logs, times, times) + np.exp(logs[2]) * np.eye(times.shape[1])
        )
        white = np.linalg.solve(root, np.stack([np.ones_like(times), times, values], -1))
        sums += np.einsum("iva,ivb->ab", white, white)
        volume += 2 * np.log(np.einsum("ivv->iv", root)).sum()
    line = np.linalg.solve(sums[:2, :2] + 1e-9 * np.eye(2), sums[:2, 2])
    return volume + sums[2, 2] - line @ sums[:2, 2], line


def predict(train, test, name):
    """The biomarker `name` at the rows of `test`. Both tables have `subject` and `time`."""
    train = train.dropna(subset=name)
    first, span, centre, sd = (
        train.time.min(),
        np.ptp(train.time),
        train[name].mean(),
        train[name].std(),
    )
    own = {
        subject: ((rows.time.to_numpy() - first) / span, (rows[name].to_numpy() - centre) / sd)
        for subject, rows in train.groupby("subject")
    }
    sizes = {len(times) for times, _ in own.values()}
    groups = [np.array([v for v in own.values() if len(v[0]) == q]).swapaxes(0, 1) for q in sizes]
    logs = minimize(
        lambda logs: _deviance(logs, groups)[0],
        np.log([0.3, 0.4, 0.3, 3.0]),
        method="L-BFGS-B",
        bounds=[(-9, 6)] * 4,
        options={"ftol": 1e-6},
    ).x
    (level, slope), found = _deviance(logs, groups)[1], []
    for subject, time in zip(test.subject, (test.time - first) / span, strict=True):
        times, values = own.get(subject, (np.zeros(0), np.zeros(0)))
        total = _covariance(logs, times, times) + np.exp(logs[2]) * np.eye(len(times))
        gains = np.linalg.solve(total, _covariance(logs, times, np.array([time]))[:, 0])
        found.append(level + slope * time + gains @ (values - level - slope * times))
    return centre + sd * np.array(found)
