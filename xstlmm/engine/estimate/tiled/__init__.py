"""The tiled solver: block Vecchia in space, exact in time."""
