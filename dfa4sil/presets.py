"""Named sets of defaults for `fit`."""

PAPER_PLUGINS = {
    "kernel": "cp",
    "mean": "constant",
    "prior": "spike_slab",
    "engine": "stem",
    "alignment": "rsp",
    "time_grid": "exact",
    "residual": "intercept",
    "likelihood": "gaussian",
}
