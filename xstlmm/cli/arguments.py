"""The commands and their flags. Nothing heavy is imported here, so that help comes at once."""

import argparse
from collections.abc import Callable
from typing import Any

import xstlmm


def _setting(text: str) -> list[tuple[str, float]]:
    try:
        return [
            (name.strip(), float(value))
            for name, _, value in (part.rpartition("=") for part in text.split(","))
        ]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=NUMBER") from None


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not one or more numbers, as in 0.5,0.9") from None


def _bound(text: str) -> float | None:
    try:
        return None if text.lower() in ("none", "inf") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor none") from None


def number_or_text(text: str) -> float | str:
    """A number, if the text spells one."""
    try:
        return float(text)
    except ValueError:
        return text


def _by_response(convert: Callable[[str], Any]) -> Callable[[str], Any]:
    """A flag's type that also takes ``NAME=VALUE,NAME=VALUE``, one value for each response."""

    def value(text: str) -> Any:
        if "=" not in text:
            return convert(text)
        pairs = (part.rpartition("=") for part in text.split(","))
        return {name.strip(): convert(own.strip()) for name, _, own in pairs}

    return value


def _several(metavar: str, text: str) -> dict[str, Any]:
    return {"action": "append", "metavar": metavar, "help": f"{text} (repeatable)"}


_SETTINGS = {"action": "extend", "type": _setting, "metavar": "NAME=VALUE"}
READING: dict[str, dict[str, Any]] = {
    "station": _several("NAME", "the column or variable with the ids"),
    "time": _several("NAME", "the column or variable with the times"),
    "x": {"metavar": "NAME", "help": "the longitude or easting"},
    "y": {"metavar": "NAME", "help": "the latitude or northing"},
    "crs": {"help": "the CRS of the positions, such as EPSG:32632"},
    "sites": {"metavar": "FILE", "help": "a table or an archive's list with each station's position"},
    "variables": _several("NAME", "a measurement to keep"),
    "name": {"help": "the name of a wide table's variable"},
    "duplicates": {"choices": ["mean", "first"], "help": "what to make of repeated readings"},
    "freq": {"help": "bin the times, such as 1h, 1D or MS; fill also adds the steps that are absent"},
    "how": {
        "action": "append",
        "metavar": "[NAME=]HOW",
        "help": "what a bin holds, of all variables or of one: mean, sum, min or max (repeatable)",
    },
    "dayfirst": {"action": argparse.BooleanOptionalAction, "help": "whether 01/02/2020 is in February"},
    "missing": _several("VALUE", "a further value that means missing"),
    "decimal": {"metavar": "MARK", "help": "the decimal mark, . or ,"},
    "encoding": {"help": "the text encoding, such as cp1251"},
}
MODEL: dict[str, dict[str, Any]] = {
    "covariance": {
        "help": "product_sum (default), auto, separable, sum, independent, flexible, gneiting or cressie_huang"
    },
    "space_correlation": {"metavar": "NAME", "help": "exponential (default), spherical, gaussian or matern"},
    "time_correlation": {"metavar": "NAME", "help": "one of those, tent, periodic or 'arma(p,q)'"},
    "method": {"help": "reml (default), ml or wls"},
    "transform": {
        "type": _by_response(str),
        "help": "log, log1p, sqrt or boxcox; or such as pm25=log,pm10=sqrt",
    },
    "varying": _several("TERM", "a station covariate or a term of time whose slope varies"),
    "scale": {"metavar": "TERMS", "help": "a formula for the logarithm of the standard deviation"},
    "anisotropy": {"action": argparse.BooleanOptionalAction, "help": "let the range depend on direction"},
    "drift": {"action": argparse.BooleanOptionalAction, "help": "add a second, slow field"},
    "distance_covariates": _several("NAME", "a station covariate that counts towards distance"),
    "local_variance": {
        "action": argparse.BooleanOptionalAction,
        "help": "let variances change over the region",
    },
    "learn": {"action": argparse.BooleanOptionalAction, "help": "learn these stations' own covariances"},
    "noise": {
        "type": _by_response(str),
        "metavar": "NAME",
        "help": "a variable of known measurement variances",
    },
    "bounds": {
        "type": _bound,
        "nargs": 2,
        "metavar": ("LOW", "HIGH"),
        "help": "physical limits, such as: 0 none",
    },
    "detection_limit": {
        "type": _by_response(number_or_text),
        "metavar": "LIMIT",
        "help": "a number, or a variable of them",
    },
    "robust": {"action": "store_const", "const": True, "help": "let gross errors lose their weight"},
    "parameter_uncertainty": {
        "action": argparse.BooleanOptionalAction,
        "help": "widen intervals for the error of the covariance parameters",
    },
    "start": _SETTINGS | {"help": "a parameter's starting value (repeatable)"},
    "fixed": _SETTINGS | {"help": "a parameter to hold (repeatable)"},
    "solver": {"help": "auto (default), spectral, sequential, markov, dense, or the approximate tiled"},
    "wls_iterations": {"type": int, "metavar": "N", "help": "rounds of WLS"},
    "max_iterations": {"type": int, "metavar": "N", "help": "the most evaluations in one search"},
    "memory": {"metavar": "SIZE", "help": "the budget for working memory, such as 8GB (default 4GB)"},
}
MANY: dict[str, dict[str, Any]] = {
    "project": {"metavar": "CRS", "help": "project lon/lat to this CRS before taking distances"},
    "joint": {"action": "store_const", "const": True, "help": "fit the formulas together, for co-kriging"},
    "by": _several("NAME", "fit each region, time group (time.month) or member apart"),
    "buffer": {"type": float, "metavar": "KM", "help": "a region borrows the stations within this distance"},
}
_NUMBERS = {"action": "extend", "type": _numbers}
SPREAD: dict[str, dict[str, Any]] = {
    "interval": {"type": float, "metavar": "P", "help": "add an interval of this probability, such as 0.95"},
    "quantiles": _NUMBERS | {"metavar": "P", "help": "add the quantile at this probability (repeatable)"},
    "exceed": _NUMBERS | {"metavar": "VALUE", "help": "add the chance of a value above this (repeatable)"},
}
_RESULT = {"kind": {"default": "observation", "help": "observation (default), signal or trend"}} | SPREAD
GRID: dict[str, dict[str, Any]] = {
    "raster": _several("NAME=PATH", "a covariate as a GeoTIFF or NetCDF grid; the first gives the cells"),
    "spacing": {"type": float, "metavar": "KM", "help": "the width of the cells, in place of the raster's"},
    "extent": {
        "type": float,
        "nargs": 4,
        "metavar": tuple("WSEN"),
        "help": "the part to map, in the grid's CRS",
    },
    "grid_crs": {"metavar": "CRS", "help": "the CRS of the grid, in place of the raster's"},
    "resampling": _several(
        "[NAME=]METHOD",
        "how all rasters, or one, are put on other cells: mean, mode, nearest, linear or circular",
    ),
}
_RUNNING: dict[str, dict[str, Any]] = {
    "scheduler": {"metavar": "ADDRESS", "help": "a dask cluster's address, or threads or synchronous"},
    "progress": {
        "action": argparse.BooleanOptionalAction,
        "help": "show progress bars (default: in a terminal)",
    },
}


def _add(command: argparse.ArgumentParser, title: str, flags: dict[str, dict[str, Any]]) -> None:
    group = command.add_argument_group(title)
    for name, settings in flags.items():
        group.add_argument(f"--{name.replace('_', '-')}", **settings)


def parser() -> argparse.ArgumentParser:
    """The whole command line."""
    style: dict[str, Any] = {"formatter_class": argparse.RawDescriptionHelpFormatter, "allow_abbrev": False}
    top = argparse.ArgumentParser(
        "xstlmm",
        description="Exact spatio-temporal linear mixed models for station data, from file to file.",
        epilog='examples:\n  xstlmm demo\n  xstlmm fit stations.nc "tmax ~ elevation" -o fit.nc\n'
        "  xstlmm predict fit.nc elevation.nc -o maps.nc",
        **style,
    )
    top.add_argument("--version", action="version", version=f"xstlmm {xstlmm.__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, *examples: str) -> argparse.ArgumentParser:
        epilog = "examples:\n" + "\n".join(f"  xstlmm {name} {example}".rstrip() for example in examples)
        return commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", epilog=epilog, **style
        )

    demo = command("demo", "fit the Colorado sample, and write maps and a picture", "", "-o results")
    demo.add_argument("-o", "--output", default=".", metavar="FOLDER", help="where to write (default: here)")
    _add(demo, "running", {"progress": _RUNNING["progress"] | {"help": "show progress bars (default: yes)"}})

    inspect = command(
        "inspect",
        "show what station files, a raster or a saved fit hold",
        "stations.nc",
        "daily.csv --duplicates mean",
        "ghcn/ --sites ghcnd-stations.txt --variables TMAX -o stations.nc",
    )
    inspect.add_argument(
        "inputs", nargs="+", metavar="FILE", help="files or folders of station data, a raster, or a saved fit"
    )
    _add(inspect, "reading", READING | {"memory": MODEL["memory"]})

    fit = command(
        "fit",
        "fit a model, print it, and save it",
        'stations.nc "tmax ~ elevation" -o fit.nc',
        'stations.nc "tmax ~ elevation" "rain ~ 1" --by region -o fits.nc',
    )
    predict = command(
        "predict",
        "predict from a saved fit at stations or on a grid",
        "fit.nc elevation.nc -o maps.nc",
        "fit.nc sites.csv --at 1997-07-01 --interval 0.95 -o sites.nc",
    )
    predict.add_argument("fit", metavar="FIT", help="a saved fit")
    predict.add_argument(
        "target",
        nargs="?",
        metavar="TARGET",
        help="a grid or a table with positions and the covariates; or use --raster",
    )
    times = _several("TIME", "a time to predict at, by default the target's or the fitted ones")
    chunks = _SETTINGS | {"metavar": "DIM=SIZE", "help": "the chunks to compute in (repeatable)"}
    _add(predict, "result", {"at": times, **_RESULT, "chunks": chunks})
    _add(predict, "reading the target", READING)
    _add(predict, "grid", GRID)
    whole = command(
        "map",
        "read stations and rasters, fit, predict, and write the map",
        'stations.csv "tmax ~ elevation" --raster elevation=dem.tif --at 1997-07-01 -o tmax.tif',
        'ghcn/ "PRCP ~ 1" --freq MS --spacing 5 --picture rain.png -o rain.nc',
    )
    whole.set_defaults(command="make_map")
    _add(whole, "grid", GRID)
    picture = {"metavar": "FILE", "help": "also draw the first time and its standard error, as in map.png"}
    _add(whole, "result", {"at": times, **_RESULT, "chunks": chunks, "picture": picture})
    fill = command(
        "fill",
        "fill the gaps of station data",
        'stations.nc "tmax ~ elevation" -o filled.nc',
        "fit.nc -o filled.nc",
    )
    longest = {"metavar": "LENGTH", "help": "leave longer gaps empty: a number of steps, or such as 6h"}
    _add(fill, "result", _RESULT | {"max_gap": longest})
    validate = command(
        "validate",
        "cross-validate a model, and print its scores",
        'stations.nc "tmax ~ elevation"',
        "fit.nc --leave-out time -o left_out.nc",
    )
    folds = "station (default), time, cell, or a coordinate of folds"
    which = {
        "metavar": "NAME",
        "help": "of a joint fit's responses, the one to leave out while the others stay",
    }
    leaving = {"leave_out": {"default": "station", "metavar": "WHAT", "help": folds}, "response": which}
    _add(validate, "result", leaving | SPREAD)
    screen = command(
        "screen",
        "list suspect values, and steps in the stations' records",
        'stations.nc "tmax ~ elevation" --robust',
        "fit.nc -o flags.nc",
    )
    threshold = {
        "type": float,
        "metavar": "SE",
        "help": "the standard errors that make an outlier (default 5)",
    }
    _add(screen, "result", {"threshold": threshold})

    for each in (fit, whole, fill, validate, screen):
        alone = "" if each in (fit, whole) else "; or a saved fit alone"
        inputs = f"station files, then one formula a response{alone}"
        each.add_argument("inputs", nargs="+", metavar="FILE_OR_FORMULA", help=inputs)
        _add(each, "model", MODEL | MANY)
        _add(each, "reading", READING)
    for each in (inspect, fit, predict, whole, fill, validate, screen):
        output = "the NetCDF file" if each is fit else "the .nc, .zarr, .tif, .csv or .parquet"
        required = each in (predict, whole, fill)
        each.add_argument("-o", "--output", metavar="FILE", required=required, help=f"{output} to write")
        if each is not inspect:
            _add(each, "running", _RUNNING)
    return top
