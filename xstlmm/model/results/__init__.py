"""What a fit gives, with labels: a module for each method of `Fit`, and the `request` that they share."""
