"""The compiled part of the proofs. It imports no configuration, whose edits would recompile it."""
