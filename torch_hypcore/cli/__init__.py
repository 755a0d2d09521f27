"""The `hypcore` command. docs/command.md is its manual."""

from .entry import main

__all__ = ["main"]
