"""The conditions of `--where`. They are parsed here and run on Arrow columns, so no text of theirs becomes code."""
