"""What a covariance is: components, kernels, correlations and families."""
