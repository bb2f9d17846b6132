"""The journal, the table that is derived from it, and its exports."""
