"""From a posterior to predictions: kriging, joint uncertainty, draws and left-out errors."""
