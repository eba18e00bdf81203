"""Tiles approximate the likelihood, but a Gaussian search on them ends as near its optimum as any other."""

from dataclasses import replace

from tests.engine.cases import Case, estimator_of
from xstlmm.engine import thresholds
from xstlmm.engine.partition.vecchia import Vecchia


def test_large_data_on_tiles_keep_the_tolerance(monkeypatch):
    monkeypatch.setattr(thresholds, "SAMPLED_VALUES", 0)
    data = Case("product_sum", "forty", 0, times=6, stations=130).data
    whole = estimator_of(data)
    tiled = replace(whole, partition=Vecchia(data.sites))
    assert not tiled.partition.single
    assert tiled.tolerance == whole.tolerance < 1e-5
