"""What held-out data show: cross-validation, model selection, empirical covariances and screening."""
