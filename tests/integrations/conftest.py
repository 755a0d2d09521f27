import functools

import pytest
from lightning.fabric.utilities import registry


@pytest.fixture(scope="package", autouse=True)
def _one_search_for_plugins():
    """Each Trainer of Lightning would read the entry points of every installed package."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(registry, "entry_points", functools.cache(registry.entry_points))
        yield
