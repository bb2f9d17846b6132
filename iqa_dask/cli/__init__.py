"""Arguments in, text out. Nothing heavy is imported until a command runs."""

from iqa_dask.cli.session import main

__all__ = ["main"]
