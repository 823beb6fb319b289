"""The promise through a fault: random plants, timing and faults. See episodes.py."""

from collections import Counter

import pytest
from episodes import episode


def test_every_claim_holds_through_a_random_fault(tmp_path):
    counts = sum((episode(tmp_path, seed) for seed in range(30)), Counter())
    assert counts["detected"] >= 12  # or the episodes would prove nothing
    assert min(counts[phase] for phase in ("healthy", "suspect", "held", "recovered")) >= 40


@pytest.mark.parametrize(
    "seed",
    [875, 2013, 2051],
    ids=["an offset under relative noise", "a command fails first", "and the state is unbounded"],
)
def test_rare_faults(tmp_path, seed):
    assert episode(tmp_path, seed)["held" if seed > 875 else "suspect"] >= 10
