"""The simulation study of Dumelle, Ver Hoef, Fuentes and Gitelman, printed beside their figures.

Each repetition draws 36 random stations × 30 times from the product-sum model, with three covariates whose
true coefficients are zero. It holds out 25 values, and fits the other 1,055 with five models and methods.
"""

import argparse
import warnings

import dask
import numpy as np
import xarray as xr
from distributed import Client, LocalCluster

import xstlmm

VARIANCES = (
    "space_variance",
    "space_nugget",
    "time_variance",
    "time_nugget",
    "interaction_variance",
    "nugget",
)
CONFIGURATIONS = {
    "VC1": (18, 1, 18, 1, 20, 2),
    "VC2": (16, 4, 16, 4, 16, 4),
    "VC3": (10, 10, 10, 10, 10, 10),
    "VC4": (30, 0.1, 20, 0.1, 2, 7.8),
}
MODELS = {
    "product-sum REML": {},
    "product-sum WLS": {"method": "wls"},
    "separable REML": {"covariance": "separable"},
    "separable WLS": {"covariance": "separable", "method": "wls"},
    "independent OLS": {"covariance": "independent"},
}
# From the paper's appendix, by model: three type I errors, three RMSEs of coefficients, coverage and RMSPE.
PAPER = {
    "VC1": [
        (0.0545, 0.0650, 0.0450, 0.5468, 0.6295, 0.0801, 0.9492, 2.6878),
        (0.0780, 0.0750, 0.0705, 0.5646, 0.6574, 0.0875, 0.9344, 2.8638),
        (0.1395, 0.1510, 0.0515, 0.5616, 0.6586, 0.0822, 0.9434, 2.7534),
        (0.1560, 0.1455, 0.0545, 0.5902, 0.6730, 0.0866, 0.9423, 2.8958),
        (0.5685, 0.5630, 0.0465, 0.8103, 0.8153, 0.2226, 0.9513, 7.2944),
    ],
    "VC2": [
        (0.0570, 0.0570, 0.0530, 0.6523, 0.6720, 0.0931, 0.9491, 3.0194),
        (0.0845, 0.0790, 0.0780, 0.6686, 0.7008, 0.1005, 0.9341, 3.2114),
        (0.1115, 0.1215, 0.0530, 0.6730, 0.7144, 0.0955, 0.9468, 3.0888),
        (0.1645, 0.1340, 0.0670, 0.6983, 0.7138, 0.1006, 0.9379, 3.2462),
        (0.5665, 0.5630, 0.0490, 0.8340, 0.8117, 0.2230, 0.9506, 7.3180),
    ],
    "VC3": [
        (0.0620, 0.0560, 0.0610, 0.7874, 0.7681, 0.1206, 0.9487, 3.8701),
        (0.0910, 0.0840, 0.0635, 0.8051, 0.7930, 0.1255, 0.9442, 4.0424),
        (0.0690, 0.0795, 0.0580, 0.8046, 0.7886, 0.1230, 0.9477, 3.9517),
        (0.1545, 0.1320, 0.0680, 0.8143, 0.7892, 0.1298, 0.9361, 4.1328),
        (0.6085, 0.5500, 0.0565, 0.8789, 0.8113, 0.2319, 0.9494, 7.4719),
    ],
    "VC4": [
        (0.0660, 0.0545, 0.0405, 0.5249, 0.6781, 0.0909, 0.9473, 3.0905),
        (0.0680, 0.0615, 0.0640, 0.5457, 0.7119, 0.0934, 0.9239, 3.1571),
        (0.2160, 0.1625, 0.0715, 0.6408, 0.7989, 0.1064, 0.9344, 3.4083),
        (0.2245, 0.1185, 0.1840, 0.6047, 0.7455, 0.1151, 0.8432, 3.5403),
        (0.5700, 0.6105, 0.0540, 0.8131, 0.9200, 0.2219, 0.9508, 7.1707),
    ],
}
STATIONS, TIMES, HELD_OUT, BATCH = 36, 30, 25, 20


def repetition(configuration: str, number: int) -> np.ndarray:
    """For each model: three estimates, z rejections and t rejections; coverage, mean error, mean squared error
    and whether it converged. A fit that fails gives NaN."""
    rng = np.random.default_rng([list(CONFIGURATIONS).index(configuration), number])
    x, y = (("station", axis, {"units": "km"}) for axis in rng.uniform(0, 5, (2, STATIONS)))
    ds = xr.Dataset(
        {
            "x1": ("time", rng.normal(size=TIMES)),
            "x2": ("station", rng.normal(size=STATIONS)),
            "x3": (("time", "station"), rng.normal(size=(TIMES, STATIONS))),
        },
        {"station": np.arange(STATIONS), "time": np.arange(1.0, TIMES + 1), "x": x, "y": y},
    )
    parameters = dict(zip(VARIANCES, CONFIGURATIONS[configuration], strict=True))
    truth = (
        ds.stlmm.simulate(parameters | {"space_range": 2.25, "time_range": 9}, seed=rng)
        .transpose("time", ...)
        .values
    )
    held = rng.permutation(truth.size).reshape(truth.shape) < HELD_OUT
    ds["z"] = ("time", "station"), np.where(held, np.nan, truth)
    results = np.full((len(MODELS), 13), np.nan)
    for result, options in zip(results, MODELS.values(), strict=True):
        try:
            fit = ds.stlmm.fit("z ~ x1 + x2 + x3", progress=False, **options)
            table, filled = fit.coefficients, fit.fill(progress=False)
        except xstlmm.StlmmError:
            continue
        estimate, statistic, p_value = (
            table[name].values[1:] for name in ("estimate", "statistic", "p_value")
        )
        error = (truth - filled.z.values)[held]
        covered = np.abs(error) < 1.96 * np.sqrt(filled.z_variance.values[held])
        scores = covered.mean(), error.mean(), np.mean(error**2), fit.converged
        result[:] = *estimate, *(np.abs(statistic) > 1.96), *(p_value < 0.05), *scores
    return results


def batch(configuration: str, numbers: range) -> np.ndarray:
    """Several repetitions, as one task. Fits that do not converge are counted, not warned about."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xstlmm.ConvergenceWarning)
        return np.array([repetition(configuration, number) for number in numbers])


def report(results: dict[str, np.ndarray]) -> None:
    """Markdown tables; the paper's figures are in brackets."""

    def show(values: np.ndarray, digits: int = 3) -> str:
        return " ".join(f"{value:.{digits}f}" for value in np.atleast_1d(values))

    tables = [
        ["| | model | type I, z test | type I, Satterthwaite | bias | RMSE |", "|" + " --- |" * 6],
        ["| | model | coverage | bias | RMSPE | not converged | failed |", "|" + " --- |" * 7],
    ]
    for configuration, found in results.items():
        for model, runs, paper in zip(
            MODELS, found.swapaxes(0, 1), np.array(PAPER[configuration]), strict=True
        ):
            done = runs[np.isfinite(runs[:, 0])]
            mean, rmse = done.mean(axis=0), np.sqrt((done[:, :3] ** 2).mean(axis=0))
            start = f"| {configuration} | {model}"
            tables[0].append(
                f"{start} | {show(mean[3:6])} ({show(paper[:3])}) | {show(mean[6:9])} | {show(mean[:3])} "
                f"| {show(rmse)} ({show(paper[3:6])}) |"
            )
            tables[1].append(
                f"{start} | {show(mean[9], 4)} ({show(paper[6], 4)}) | {show(mean[10])} "
                f"| {show(np.sqrt(mean[11]))} ({show(paper[7])}) | {int((done[:, 12] == 0).sum())} | "
                f"{len(runs) - len(done)} |"
            )
    print(*("\n".join(table) for table in tables), sep="\n\n")
    rates = np.nanmean([found[:, 0, 3:9] for found in results.values()], axis=(0, 1))
    print(
        f"\nMean type I error of product-sum REML: {rates[:3].mean():.4f} by z, "
        f"{rates[3:].mean():.4f} by Satterthwaite."
    )


def main() -> None:
    """Run the study on a local cluster of worker processes."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=2000, help="for each configuration")
    parser.add_argument("--workers", type=int, default=dask.system.CPU_COUNT)
    given = parser.parse_args()
    numbers = range(given.repetitions)
    tasks = {
        name: [dask.delayed(batch)(name, numbers[start : start + BATCH]) for start in numbers[::BATCH]]
        for name in CONFIGURATIONS
    }
    # By default workers hand freed memory straight back to the system, which slows small fits down.
    dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
    with (
        LocalCluster(
            n_workers=given.workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        Client(cluster),
    ):
        (batches,) = dask.compute(tasks)
    report({name: np.concatenate(parts) for name, parts in batches.items()})


if __name__ == "__main__":
    main()
