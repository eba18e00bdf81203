"""Pictures of a network and of a fit. They need matplotlib, which is imported on use."""
