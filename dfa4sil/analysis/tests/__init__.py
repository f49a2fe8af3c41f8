"""Tests of covariates against the factors or the biomarkers.

`formula` makes a design, `responses` gives each factor or biomarker with its covariance, and
`regression` joins them by generalised least squares, with the variances that `random_effects`
learns. `association` reports the result.
"""
