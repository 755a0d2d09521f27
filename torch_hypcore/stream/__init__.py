"""Selection from rows that arrive in chunks."""

from .coreset_stream import CoresetStream

__all__ = ["CoresetStream"]
