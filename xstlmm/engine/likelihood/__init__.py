"""The REML and ML objectives with their derivatives, for any data source, observation model and partition."""
