"""Compiled inner loops. Each has a plain NumPy twin in the tests that says what it computes."""
