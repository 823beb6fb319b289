"""The promise through a fault: random plants, timing and faults. See episodes.py."""

from collections import Counter

import pytest
from episodes import episode


def test_every_claim_holds_through_a_random_fault(tmp_path):
    counts = sum((episode(tmp_path, seed) for seed in range(30)), Counter())
    assert counts["detected"] >= 12  # or the episodes would prove nothing
    assert min(counts[phase] for phase in ("healthy", "suspect", "held", "recovered")) >= 40


@pytest.mark.parametrize(
    ("seed", "phase"),
    [
        pytest.param(875, "suspect", id="an offset under relative noise"),
        pytest.param(2013, "held", id="the command fails before the reading"),
        pytest.param(2051, "held", id="the same with an unbounded state"),
        pytest.param(8858, "healthy", id="losses hide a fast sensor"),
    ],
)
def test_every_claim_holds_in_a_rare_episode(tmp_path, seed, phase):
    assert episode(tmp_path, seed)[phase] >= 7
