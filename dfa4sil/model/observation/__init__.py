"""From the latent z to the recorded x: likelihoods, gaps, detection limits and covariates."""
