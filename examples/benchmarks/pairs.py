"""Every pair of options on its own, through every method of a fit. The tests try many pairs in each fit instead.

Run it from the top of a clone: ``python -m examples.benchmarks.pairs``.
"""

import tempfile
from collections import Counter
from pathlib import Path

from tests.combinations.cases import PAIRS, described, in_miniature, readings, refusal
from tests.combinations.promises import broken_promises


def main() -> None:
    """Print each pair's verdict, and their counts."""
    ds, counts = readings(), Counter[str]()
    with in_miniature(), tempfile.TemporaryDirectory() as folder:
        for options in map(dict, PAIRS):
            reason = refusal(ds, options) or broken_promises(ds, options, Path(folder))
            verdict = "refused" if isinstance(reason, Exception) else "BROKEN" if reason else "works"
            counts[verdict] += 1
            print(f"{verdict:8}{described(options)}", reason or "", flush=True)
    print(dict(counts))
    raise SystemExit(counts["BROKEN"] > 0)


if __name__ == "__main__":
    main()
