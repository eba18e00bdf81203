"""From a panel and options to a fitted model. `results` has what that gives, and `saving` its file."""
