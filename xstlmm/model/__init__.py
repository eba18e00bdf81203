"""`Fit` and what it gives: labelled estimates, predictions, inference, validation and storage."""
