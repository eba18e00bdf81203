"""``xstlmm demo``: from the shipped sample to maps and a picture."""

from argparse import Namespace
from pathlib import Path

from xstlmm import datasets
from xstlmm.cli.paths import write
from xstlmm.cli.picture import new_figure, save_map
from xstlmm.files import writable


def demo(given: Namespace) -> None:
    """Fit two years of Colorado's monthly maximum temperature, and map every month."""
    folder = Path(given.output)
    progress = given.progress is not False
    folder.mkdir(parents=True, exist_ok=True)
    maps, picture = folder / "xstlmm_demo.nc", folder / "xstlmm_demo.png"
    writable(maps)
    stations = datasets.colorado().sel(time=slice("1996", "1997"))
    grid = datasets.colorado_elevation()
    fit = stations.stlmm.fit(
        "tmax ~ elevation + harmonics(time, 365.25, 2)",
        varying=["elevation"],
        distance_covariates="elevation",
        local_variance=True,
        progress=progress,
    )
    print(f"{fit}\n")
    write(fit.predict(grid, progress=progress), maps, given)
    try:
        figure = new_figure(picture)
    except ImportError as error:
        print(error)
        return
    save_map(figure, fit, grid, "1997-07-01", picture)
