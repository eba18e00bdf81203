"""The columns of a formula: learned once from the fitted cells, then built for any cells."""

import ast
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from xstlmm.errors import DataError, FormulaError
from xstlmm.stations.formula.bases import BASES, Basis, basis_from, basis_state
from xstlmm.stations.formula.expression import Evaluator, called, settings
from xstlmm.stations.formula.parse import Factor, Formula
from xstlmm.stations.values import as_text, is_missing, is_text, where_used
from xstlmm.wording import counted, listed

MAX_COLUMNS = 2000

# The factors whose product makes some columns, each with the number of its first columns to skip: 1 for
# a category that leaves out its reference level.
Block = tuple[tuple[str, int], ...]


@dataclass(frozen=True, eq=False)
class Design:
    """How variables become columns.

    Attributes
    ----------
    columns : tuple of str
        The names of the columns.
    terms : dict
        The indices of each term's columns.
    levels : dict
        The levels of each categorical factor, the reference first.
    """

    formula: Formula
    factors: dict[str, Factor]
    learned: dict[str, Basis]
    levels: dict[str, tuple[str, ...]]
    blocks: tuple[Block, ...]
    columns: tuple[str, ...]
    terms: dict[str, list[int]]

    @classmethod
    def learn(
        cls,
        formula: Formula,
        variables: Mapping[str, np.ndarray],
        used: np.ndarray,
        known: Mapping[str, Any] | None = None,
    ) -> "Design":
        """Learn levels, centres and knots from the `used` cells of variables that broadcast to them.

        Factors that are in `known`, the `state` of another design, keep what they learned there.
        """
        factors = {factor.label: factor for term in formula.terms for factor in term}
        kept = {label: state for label, state in (known or {}).items() if label in factors}
        learned = {
            key: basis_from(basis)
            for label, state in kept.items()
            for key, basis in zip(_calls(factors[label]), state["bases"], strict=True)
        }
        evaluation = Evaluator(_aliased(formula, variables), learned, used)
        levels = {}
        for label, factor in factors.items():
            try:
                values = evaluation.value(_argument(factor))
                _check_defined(factor, values, variables, used)
                if is_text(values) or called(factor.tree) == "C":
                    levels[label] = tuple(kept.get(label, {}).get("levels", ())) or _levels(
                        factor, values, used
                    )
            except (ValueError, TypeError, OverflowError) as error:
                raise FormulaError(f"The term {label!r} cannot be used: {error}.") from error

        def names(label: str, skip: int) -> list[str]:
            if label in levels:
                return [f"{label}[{'T.' * skip}{level}]" for level in levels[label][skip:]]
            basis = evaluation.learned.get(ast.dump(factors[label].tree))
            return [f"{label}[{name}]" for name in basis[1]] if basis and basis[1] else [label]

        blocks = []
        columns = list[str]()
        terms = {}
        for term, term_blocks in _blocks(formula, set(levels)).items():
            start = len(columns)
            label = ":".join(term) or "Intercept"
            for block in term_blocks:
                parts = [names(*part) for part in block]
                if len(columns) + math.prod(map(len, parts)) > MAX_COLUMNS:
                    raise FormulaError(
                        f"With {label!r} the formula has more than {MAX_COLUMNS:,} columns. Use fewer levels "
                        "or interactions; the covariance already holds station and time effects."
                    )
                blocks.append(block)
                columns += [":".join(product) or "Intercept" for product in itertools.product(*parts)]
            terms[label] = list(range(start, len(columns)))
        if len(set(columns)) < len(columns):
            raise FormulaError(
                f"Two columns are called {max(columns, key=columns.count)!r}. Rename a variable."
            )
        return cls(formula, factors, evaluation.learned, levels, tuple(blocks), tuple(columns), terms)

    @property
    def state(self) -> dict[str, Any]:
        """What each factor has learned, as JSON can hold it."""
        return {
            label: {
                "bases": [basis_state(self.learned[key]) for key in _calls(factor)],
                "levels": self.levels.get(label, ()),
            }
            for label, factor in self.factors.items()
        }

    def matrix(self, variables: Mapping[str, np.ndarray], shape: tuple[int, int]) -> np.ndarray:
        """The columns as (*shape, p), with a row of NaN wherever one of them is undefined."""
        evaluation = Evaluator(_aliased(self.formula, variables), self.learned)
        values = {}
        undefined = np.zeros((1, 1), bool)
        for label, factor in self.factors.items():
            value = evaluation.value(_argument(factor))
            if label in self.levels:
                codes = _codes(value, self.levels[label])
                value = codes[..., None] == np.arange(len(self.levels[label]))
                missing = codes < 0
            else:
                value = value if value.ndim == 3 else value[..., None]
                missing = np.isnan(value).any(axis=-1)
            values[label] = value
            undefined = undefined | missing if missing.any() else undefined
        matrix = np.empty((*shape, len(self.columns)))
        start = 0
        for block in self.blocks:
            product = np.ones((1, 1, 1))
            for label, skip in block:
                product = product[..., :, None] * values[label][..., None, skip:]
                product = product.reshape(*product.shape[:2], product.shape[2] * product.shape[3])
            matrix[..., start : start + product.shape[2]] = product
            start += product.shape[2]
        if undefined.any():
            matrix[np.broadcast_to(undefined, shape)] = np.nan
        return matrix

    def check_levels(self, variables: Mapping[str, np.ndarray]) -> None:
        """Refuse levels that the fit has not seen, in the factors whose variables are all given."""
        evaluation = Evaluator(_aliased(self.formula, variables), self.learned)
        for label, levels in self.levels.items():
            if set(self.factors[label].variables) <= set(variables):
                values = evaluation.value(_argument(self.factors[label]))
                unseen = np.unique(values[(_codes(values, levels) < 0) & ~is_missing(values)])
                if unseen.size:
                    raise DataError(
                        f"The target's {label!r} has levels that the fit has not seen: "
                        f"{listed(as_text(unseen).tolist(), 12)}. It knows {listed(levels, 12)}. "
                        "Recode them, or mark them as missing to get NaN there."
                    )


def _calls(factor: Factor) -> list[str]:
    """The keys in ``learned`` of a factor's bases."""
    return [ast.dump(node) for node in ast.walk(factor.tree) if called(node) in BASES]


def _aliased(formula: Formula, variables: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {f"v{i}": variables[name] for i, name in enumerate(formula.variables) if name in variables}


def _argument(factor: Factor) -> ast.expr:
    """A factor's expression, without the C() around it."""
    tree = factor.tree
    return tree.args[0] if isinstance(tree, ast.Call) and called(tree) == "C" else tree


def _check_defined(
    factor: Factor, values: np.ndarray, variables: Mapping[str, np.ndarray], used: np.ndarray
) -> None:
    missing = is_missing(values)
    undefined = (missing.any(axis=-1) if values.ndim == 3 else missing) & used
    if undefined.any():
        where = " and ".join(
            f"{name} is {np.broadcast_to(variables[name], used.shape)[undefined][0]}"
            for name in factor.variables
        )
        raise ValueError(
            f"it is not finite at {counted(undefined.sum(), 'measured cell(s)')}, such as where {where}. "
            "Change the term (log1p allows zeros), or mask those values"
        )


def _levels(factor: Factor, values: np.ndarray, used: np.ndarray) -> tuple[str, ...]:
    levels = list(dict.fromkeys(as_text(np.unique(where_used(values, used))).tolist()))
    if len(levels) < 2:
        raise ValueError(f"it has the one level {levels[0]!r} at the measured cells; leave it out")
    args, options = settings(factor.tree) if isinstance(factor.tree, ast.Call) else ([], {})
    if len(args) + len(options) > 1 or set(options) - {"reference"}:
        raise ValueError("C() takes a variable and, if wanted, reference=")
    for reference in (*args, *options.values()):
        reference = as_text(np.array([reference], dtype=object)).item()
        if reference not in levels:
            raise ValueError(f"the reference {reference!r} is none of its levels, {listed(levels, 12)}")
        levels.sort(key=reference.__ne__)
    return tuple(levels)


def _codes(values: np.ndarray, levels: tuple[str, ...]) -> np.ndarray:
    """The index of each value among the levels, or -1."""
    distinct, inverse = np.unique(values, return_inverse=True)
    index = {level: code for code, level in enumerate(levels)}
    codes = np.array([index.get(label, -1) for label in as_text(distinct).tolist()], dtype=int)
    return codes[inverse].reshape(values.shape)


def _blocks(formula: Formula, categorical: set[str]) -> dict[tuple[str, ...], list[Block]]:
    """Each term's blocks, so that no term repeats what a simpler one spans.

    A category spans a constant and its contrasts. A term is split into all products of these, keeps those
    that are new, and joins a constant and contrasts that it keeps both back into the full category.
    """
    terms = [tuple(factor.label for factor in term) for term in formula.terms]
    spanned: set[frozenset[str]] = set()
    blocks = {}
    for term in sorted(terms, key=len):
        categories = [label for label in term if label in categorical]
        if len(categories) > 6:
            raise FormulaError(f"{':'.join(term)!r} crosses more than six categories.")
        kept: list[dict[str, int]] = []
        for size in range(len(categories) + 1):
            for chosen in itertools.combinations(categories, size):
                wanted = (label for label in term if label in chosen or label not in categories)
                piece = {label: int(label in chosen) for label in wanted}
                if frozenset(piece) in spanned:
                    continue
                spanned.add(frozenset(piece))
                for label in chosen:
                    rest = {other: skip for other, skip in piece.items() if other != label}
                    if rest in kept:
                        kept.remove(rest)
                        piece[label] = 0
                kept.append(piece)
        blocks[term] = [tuple(piece.items()) for piece in kept]
    return {term: blocks[term] for term in terms}
