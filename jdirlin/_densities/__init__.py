"""The estimator and mixtures: densities, samples and fits."""
