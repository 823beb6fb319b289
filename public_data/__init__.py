"""The public files of the tests and benchmarks: their list, where they are, and their download."""

from public_data.lookup import Missing, case, public

__all__ = ["Missing", "case", "public"]
