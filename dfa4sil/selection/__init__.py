"""Choosing λ and k by predicting subjects that a fit never saw."""
