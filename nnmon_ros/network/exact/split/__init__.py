"""`bounds.method: split`, a search by branch and bound."""
