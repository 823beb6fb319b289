"""Topic and field bindings, CSV files and bags."""
