"""The promise through a fault: random plants, timing and faults. See episodes.py."""

from collections import Counter

from episodes import episode


def test_every_claim_holds_through_a_random_fault(tmp_path):
    counts = sum((episode(tmp_path, seed) for seed in range(30)), Counter())
    assert counts["detected"] >= 12  # or the episodes would prove nothing
    assert min(counts[phase] for phase in ("healthy", "suspect", "held", "recovered")) >= 40
