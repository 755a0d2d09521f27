"""The construction behind `method="paper"`. docs/paper.md has its proofs and its limits."""

from .caps import cap_certificate

__all__ = ["cap_certificate"]
