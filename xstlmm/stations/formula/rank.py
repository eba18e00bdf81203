"""The test that the columns of a formula can be told apart."""

import numpy as np

from xstlmm.errors import FormulaError
from xstlmm.stations.formula.design import Design

# A column is collinear if less than this share of its spread is its own. Copies that differ only by
# float32 rounding fall below it.
_OWN_SHARE = 1e-7


def check_rank(design: Design, rows: np.ndarray) -> None:
    """Refuse collinear columns, naming their terms. `rows` is (n, p), and is overwritten.

    Columns are centred beside an intercept, and scaled, so neither units nor offsets matter.
    """
    owner = {index: term for term, indices in design.terms.items() for index in indices}
    first = int(design.columns[:1] == ("Intercept",))
    if len(design.columns) == first:
        return
    columns = np.ascontiguousarray(rows.T[first:])
    columns /= np.maximum(np.maximum(columns.max(axis=1), -columns.min(axis=1)), 1e-300)[:, None]
    if first:
        columns -= columns.mean(axis=1, keepdims=True)
    gram = columns @ columns.T
    norms = np.sqrt(np.diag(gram))
    rounding = 1e-14 * np.sqrt(len(rows))
    if (norms <= rounding).any():
        index = first + int((norms <= rounding).argmax())
        state = "constant, and so collinear with 'Intercept'" if first else "zero"
        raise FormulaError(
            f"At the measured cells the column {design.columns[index]!r} is {state}. "
            f"Leave out the term {owner[index]!r}, or give it fewer columns."
        )
    limits = np.maximum(_OWN_SHARE, rounding / norms)
    if np.linalg.eigvalsh(gram / np.outer(norms, norms))[0] > max(1e-9, limits.max() ** 2):
        return
    triangle = np.linalg.qr(columns.T, mode="r") / norms
    for index in np.flatnonzero(np.abs(np.diag(triangle)) < np.maximum.accumulate(limits))[:1]:
        weights = np.abs(np.linalg.solve(triangle[:index, :index], triangle[:index, index]))
        partners = dict.fromkeys(
            owner[first + int(i)] for i in np.flatnonzero(weights > 1e-5 * weights.max())
        )
        raise FormulaError(
            f"The terms are collinear: at the measured cells, {design.columns[first + index]!r} follows from "
            f"{', '.join(map(repr, partners))}. Leave one out; for high powers, use poly()."
        )
