"""The mathematics, on plain arrays: numpy and scipy only."""
