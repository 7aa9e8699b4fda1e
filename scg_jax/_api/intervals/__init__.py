"""Confidence intervals from the profiles of an objective."""
