"""From trajectories to outcomes.

`survival` and `predictor` are the models, and `model` what they share. `events` and `histories`
read a study, and `courses` gives what was known of a subject at a time. `association` turns that
into hazard ratios, by `calibration` and `cox`, and `deviations` checks them. `features` turns it
into columns, which `shrinkage` weighs, for `landmarks` or for a predictor. `validation` scores
either model by `measures`.
"""
