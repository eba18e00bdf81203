"""`open_fit`."""

import os

from xstlmm.model.fit import Fit
from xstlmm.model.storage import KIND, opening, read_solution
from xstlmm.parallel.fits import Fits
from xstlmm.parallel.storage import read_batch


def open_fit(path: str | os.PathLike[str]) -> Fit | Fits:
    """Read what `Fit.to_netcdf` or `Fits.to_netcdf` wrote. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or path
        The file. It is closed again before this returns.

    Returns
    -------
    Fit or Fits

    Raises
    ------
    FileError
        If the file is missing, damaged, no saved fit, or from a newer release.
    """
    with opening(path) as root:
        return Fits(read_batch(root)) if root.getncattr(KIND) == "fits" else Fit(read_solution(root))
