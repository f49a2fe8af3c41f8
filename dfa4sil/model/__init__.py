"""The model, and the mathematics that fitting and prediction share. It holds no sampler.

For subject i, visit j at time t_ij, biomarker g and k factors,

    z_ijg = d_ijᵀβ_g + Σ_a l_ga y_ia(t_ij) + r_ijg,      x_ijg ~ p(x | z_ijg).

    y_i     factors/      a Gaussian process in k dimensions, with mean m(t) and kernel Θ. At a
                          subject's visits its covariance is Σ_i. Every factor has variance 1.
    l_g     loadings/     row g of L (biomarker, factor), under a sparse prior.
    r_ig    residuals/    Gaussian over a subject's visits, with precision P_ig: a random
                          intercept μ_ig, white noise and, if asked for, a drift of its own.
    x, β_g  observation/  what was recorded: z itself, a detection limit, a count or nothing; and
                          the biomarker's centre and the effects of the covariates d.

Given the rest, a subject's factors are Gaussian: `posterior` assembles that distribution for the
sampler, the variational steps and prediction. `ragged` holds the data, standardised and with time
on [0, 1], and `specification` joins them to the plugins that choose each term's form. `cliques`
makes the cost of a long series linear, and `blocks` bounds the memory of a large study.
"""
