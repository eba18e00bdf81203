from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of real networks, agency files and reference results that lies beside the project."""
    path = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not path.is_dir():
        pytest.skip("the reference data in ../shared/data is absent")
    return path
