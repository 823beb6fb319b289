"""The expression language: parsing, compiling, and running on points and boxes."""
