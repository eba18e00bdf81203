import contextlib
import random

import pytest

from xstlmm.errors import StlmmError
from xstlmm.io.opening import open_stations

TABLE = b"site,lat,lon,date,tmax\n007,47.4,8.6,2020-01-01,1.5\n007,47.4,8.6,2020-01-13,\n012,46.2,6.1,2020-01-13,4\n"
PIECES = [
    b"",
    b",",
    b";",
    b"\n",
    b'"',
    b"#",
    b" ",
    b"\t",
    b"\0",
    b"\xff",
    b"inf",
    b"1e999",
    b"/",
    b"year",
    b"-",
]


@pytest.mark.filterwarnings("ignore::xstlmm.errors.StlmmWarning")
def test_damaged_tables_raise_only_our_errors(tmp_path):
    rng, path = random.Random(0), tmp_path / "table.csv"
    for _ in range(200):
        data = bytearray(TABLE)
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data) + 1)
            data[at : at + rng.choice([0, 1, 3, 30])] = rng.choice(PIECES)
        path.write_bytes(data)
        with contextlib.suppress(StlmmError):
            open_stations(path)
