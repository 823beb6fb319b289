"""Expressions, the plant, and enclosures of its nonlinear terms and of its flow."""
