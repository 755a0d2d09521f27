import functools
import importlib.metadata

import pytest
from lightning.fabric.utilities import registry


@pytest.fixture(scope="package", autouse=True)
def _one_look_at_installed_packages():
    """Each new trainer would read their entry points and metadata again."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(registry, "entry_points", functools.cache(registry.entry_points))
        patch.setattr(importlib.metadata, "metadata", functools.cache(importlib.metadata.metadata))
        yield
