"""What a `Fit` needs from the layers above it: its plots, and lazy prediction.

Imports point down, so the package's ``__init__`` registers these here, and `Fit` looks them up.
"""

from collections.abc import Callable
from typing import Any

HOOKS: dict[str, Callable[..., Any]] = {}
