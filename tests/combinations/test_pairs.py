"""Every pair of options keeps every promise, or is refused before any work."""

import re

from tests.combinations.cases import PAIRS, covering, described, in_miniature, readings, refusal
from tests.combinations.promises import broken_promises


def test_every_pair_works_or_is_refused_with_a_cure(tmp_path):
    ds = readings()
    with in_miniature():
        refusals = {pair: refusal(ds, dict(pair)) for pair in PAIRS}
        for error in filter(None, refusals.values()):
            assert re.search(r"\. (Use|Leave|Give) ", str(error)), error
        rows = covering(pair for pair in PAIRS if not refusals[pair])
        assert sum(error is None for error in refusals.values()) >= 299
        broken = [
            f"{described(row)}: {found}" for row in rows if (found := broken_promises(ds, row, tmp_path))
        ]
    assert not broken, "\n".join(broken)
