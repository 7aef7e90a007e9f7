"""Distributions: tails, quantiles and moments, derived once for every law and model."""
