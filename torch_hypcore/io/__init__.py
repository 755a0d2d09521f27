"""Reads embeddings as people save them. `__all__` is public, and the rest serves the command.

Every format becomes named arrays (`arrays`, `pickles`) or one Arrow table (`columns`, `text`).
`arrays.choose` and `columns.choose` then find the rows, labels and scores, and `space` their space.
"""

from .limits import FileError
from .limits import naming as naming
from .reading import EmbeddingFile, load
from .reading import read as read
from .reading import read_names as read_names
from .space import settle_space as settle_space
from .table import DELIMITERS as DELIMITERS
from .table import SPACE_KEY as SPACE_KEY
from .table import ReadOptions as ReadOptions
from .table import Table as Table
from .table import labels_at as labels_at

__all__ = ["EmbeddingFile", "FileError", "load"]
