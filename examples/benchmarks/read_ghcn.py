"""Time and peak memory of reading 1,000 GHCN-Daily files of 30 years, with six daily and 24 rare elements."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

READ = """
import resource, sys, time
start = time.perf_counter()
from xstlmm import open_stations
ds = open_stations(sys.argv[1])
took, used = time.perf_counter() - start, time.process_time()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
count = sum(int(values.count()) for values in ds.values())
print(f"{dict(ds.sizes)}, {count:,} values: {took:.1f} s ({used:.1f} s of CPU), peak {peak / 1e9:.2f} GB")
"""
ELEMENTS = ("TMAX", "TMIN", "PRCP", "SNOW", "SNWD", "TOBS")
RARE = ("DAPR", "MDPR", *(f"WT{code:02}" for code in range(1, 23)))
"""Each is listed in one month of eight, with a value on one day of ten."""

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    months = [f"{year}{month:02}" for year in range(1991, 2021) for month in range(1, 13)]
    keys = np.array([month + element for month in months for element in ELEMENTS], "S10")
    cells = np.array([*(f"{value:5}  7" for value in range(400)), *["-9999   "] * 20, "  999 X7"], "S8")
    rare = np.array([month + element for month in months for element in RARE], "S10")
    events = np.array(["    1  7", *["-9999   "] * 9], "S8")
    with tempfile.TemporaryDirectory() as folder:
        sites = []
        for number in range(1000):
            station, days = f"USC{number:08}", cells[rng.integers(len(cells), size=(len(keys), 31))]
            listed = rare[rng.random(len(rare)) < 1 / 8]
            rows = [*days, *events[rng.integers(len(events), size=(len(listed), 31))]]
            lines = (
                station.encode() + key + row.tobytes() + b"\n"
                for key, row in zip([*keys, *listed], rows, strict=True)
            )
            Path(folder, f"{station}.dly").write_bytes(b"".join(lines))
            sites.append(
                f"{station} {rng.uniform(30, 45):8.4f} {rng.uniform(-110, -90):9.4f}  100.0 CO A TOWN\n"
            )
        Path(folder, "ghcnd-stations.txt").write_text("".join(sites))
        subprocess.run([sys.executable, "-c", READ, folder], check=True)
