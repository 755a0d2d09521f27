"""Reads embeddings as people save them. `__all__` is public, and the rest serves the command."""

from .blocks import FileError
from .blocks import naming as naming
from .reading import EmbeddingFile, load
from .reading import read as read
from .saved_space import settle_space as settle_space
from .table import ReadOptions as ReadOptions
from .table import Table as Table
from .table import labels_at as labels_at
from .tables import DELIMITERS as DELIMITERS
from .tables import SPACE_KEY as SPACE_KEY
from .tables import numbers_of as numbers_of
from .tables import read_names as read_names

__all__ = ["EmbeddingFile", "FileError", "load"]
