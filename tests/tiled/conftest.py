import dask
import pytest

from xstlmm.engine.partition import vecchia


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    """So that a few dozen stations make many terms and patches, and the approximation is plain to see."""
    sizes = {"TILE": 8, "ANCHORS": 3, "NEIGHBOURS": 6, "CORE": 10, "SURROUNDINGS": 10, "LANDMARKS": 4}
    for name, size in sizes.items():
        monkeypatch.setattr(vecchia, name, size)
    with dask.config.set(scheduler="synchronous"):
        yield
