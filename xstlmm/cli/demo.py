"""``xstlmm demo``: from the shipped sample to maps and a picture."""

from argparse import Namespace
from pathlib import Path

from xstlmm import datasets
from xstlmm.cli.paths import write
from xstlmm.files import replacing, writable


def demo(given: Namespace) -> None:
    """Fit two years of Colorado's monthly maximum temperature, and map every month."""
    folder, progress = Path(given.output), given.progress is not False
    folder.mkdir(parents=True, exist_ok=True)
    maps, picture = folder / "xstlmm_demo.nc", folder / "xstlmm_demo.png"
    writable(maps)
    stations, grid = datasets.colorado().sel(time=slice("1996", "1997")), datasets.colorado_elevation()
    fit = stations.stlmm.fit(
        "tmax ~ elevation + harmonics(time, 365.25, 2)", varying=["elevation"], progress=progress
    )
    print(f"{fit}\n")
    write(fit.predict(grid, progress=progress), maps)
    try:
        from matplotlib.figure import Figure
    except ImportError:
        print("For a picture too, install the extra 'plot': pip install '.[plot]'.")
        return
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    fit.plot.map(grid, time="1997-07-01", ax=figure.subplots(1, 2))
    with replacing(picture) as draft:
        figure.savefig(draft, dpi=100, bbox_inches="tight")
    print(f"Wrote {picture}")
