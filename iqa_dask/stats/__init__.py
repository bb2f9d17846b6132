"""Logistic fits, correlations and significance."""
