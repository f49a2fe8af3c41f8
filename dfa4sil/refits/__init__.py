"""The same model on other subjects: halves, folds, and the choices of k and λ that they serve.

`route` runs every refit. `halves` and `folds` say who is in each, and `same_settings` recovers
the settings of a finished fit. `dimension` chooses k, and `search` cross-validates k and λ.
"""
