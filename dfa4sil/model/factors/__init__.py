"""The factors y: their Gaussian process at a study's visits, and their order and signs."""
