"""Reads embeddings as people save them. The names in `__all__` are public."""

from .blocks import FileError
from .reading import EmbeddingFile, load
from .reading import read as read
from .table import ReadOptions as ReadOptions
from .table import Table as Table

__all__ = ["EmbeddingFile", "FileError", "load"]
