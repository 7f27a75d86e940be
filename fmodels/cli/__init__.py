"""The command line."""

from fmodels.cli.command import main

__all__ = ["main"]
