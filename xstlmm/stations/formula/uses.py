"""How a formula treats each covariate, which decides how a raster of it is put on other cells."""

import ast

from xstlmm.stations.formula.expression import called
from xstlmm.stations.formula.parse import Formula

QUANTITY, CLASSES, DIRECTION = "quantity", "classes", "direction"


def _kind(node: ast.expr, parents: list[ast.expr]) -> str:
    parent = parents[-1] if parents else node
    if called(parent) == "C" or (
        isinstance(parent, ast.Compare) and isinstance(parent.ops[0], ast.Eq | ast.NotEq)
    ):
        return CLASSES
    for call in (above for above in parents if called(above) in ("sin", "cos", "harmonics")):
        for part in ast.walk(call):
            in_degrees = isinstance(part, ast.Constant) and part.value in (180, 360)
            if in_degrees or (isinstance(part, ast.Call) and called(part) == "radians"):
                return DIRECTION
    return QUANTITY


def uses(*formulas: Formula) -> dict[str, str]:
    """Whether each covariate is taken as classes, as a direction in degrees, or as a quantity, in that precedence.

    >>> from xstlmm.stations.formula.parse import parse
    >>> uses(parse("t ~ C(cover) + C(height > 900) + cos(aspect * pi / 180)"))
    {'cover': 'classes', 'height': 'quantity', 'aspect': 'direction'}
    """
    found: dict[str, set[str]] = {}

    def visit(formula: Formula, node: ast.expr, parents: list[ast.expr]) -> None:
        if isinstance(node, ast.Name) and node.id[0] == "v" and node.id[1:].isdecimal():
            found.setdefault(formula.variables[int(node.id[1:])], set()).add(_kind(node, parents))
        for child in ast.iter_child_nodes(node):
            if isinstance(child, ast.expr):
                visit(formula, child, [*parents, node])

    for formula in formulas:
        for factor in (factor for term in formula.terms for factor in term):
            visit(formula, factor.tree, [])
    return {name: min(kinds, key=(CLASSES, DIRECTION, QUANTITY).index) for name, kinds in found.items()}
