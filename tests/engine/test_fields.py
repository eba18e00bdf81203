"""The root of a large covariance, against the matrix written out."""

import numpy as np
import pytest

from xstlmm.engine.predict import fields

SHAPES = {
    "exponential": lambda h: np.exp(-h / 30),
    "short": lambda h: np.exp(-h / 3),
    "gaussian": lambda h: np.exp(-((h / 3) ** 2)),
    "spherical": lambda h: (h < 12) * (1 - h / 8 + h**3 / 3456),
    "constant": np.ones_like,
}


@pytest.mark.parametrize("shape", SHAPES)
def test_the_covariance_is_within_the_tolerance(shape, monkeypatch):
    for name, size in {"_SKELETON": 60, "_NEIGHBOURS": 24, "_TILE": 50}.items():
        monkeypatch.setattr(fields, name, size)
    stations = np.random.default_rng(0).uniform(0, 36, (20, 2))
    points = np.concatenate([stations, stations[:1], np.indices((36, 36)).reshape(2, -1).T])
    matrix = SHAPES[shape](np.linalg.norm(points[:, None] - points, axis=-1))
    root = fields.LargeRoot(lambda a, b: matrix[np.ix_(a, b)], matrix.diagonal(), points, 21, 1e9)
    whole = np.column_stack([root.low, root.remainder(np.eye(root.width))])
    error = whole @ whole.T - matrix
    left = matrix - matrix[:, :20] @ np.linalg.pinv(matrix[:20, :20]) @ matrix[:20]
    spread = np.sqrt(np.abs(left.diagonal()))
    assert np.abs(error[:21]).max() < 1e-7
    assert (np.abs(error) < 0.005 * np.outer(spread, spread) + 1e-7).all()
    assert abs(error.sum()) < 0.005 * left.sum() + 1e-6
