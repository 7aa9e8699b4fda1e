"""Derivatives of the solution, by the implicit function theorem."""
