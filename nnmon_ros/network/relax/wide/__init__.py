"""The linear pass of all but the smallest networks: back-substitution, as in CROWN."""
