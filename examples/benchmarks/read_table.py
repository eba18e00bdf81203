"""Time and peak memory of reading a table of two million rows in a fresh process."""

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
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(f"{int(ds.tmax.count()):,} rows: {time.perf_counter() - start:.1f} s, peak {peak / 1e9:.2f} GB")
"""

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    dates = (np.datetime64("2000-01-01") + np.arange(2000)).astype(str).tolist()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        with path.open("w") as file:
            file.write("station,lon,lat,elevation,date,tmax,prcp\n")
            for number in range(1000):
                site = f"{number:05},{rng.uniform(-110, -90):.4f},{rng.uniform(30, 45):.4f},{number}"
                rows = zip(
                    dates, rng.normal(15, 8, 2000).tolist(), rng.gamma(1, 3, 2000).tolist(), strict=True
                )
                file.writelines(f"{site},{date},{tmax:.5f},{prcp:.1f}\n" for date, tmax, prcp in rows)
        subprocess.run([sys.executable, "-c", READ, str(path)], check=True)
