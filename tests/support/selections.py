"""A data set that selects. A spawned worker imports this file, so it imports little."""

from torch.utils.data import Dataset

from tests.support.points import cloud
from torch_hypcore import HyperbolicKCenterCoreset


class Selections(Dataset):
    def __init__(self):
        self.modules = [
            HyperbolicKCenterCoreset(**options, backend=backend)
            for options in ({"size": 64}, {"k": 3, "eps": 0.3})
            for backend in ("auto", "torch")
        ]

    def __len__(self):
        return len(self.modules)

    def __getitem__(self, index):
        rows = 40_000 if index < 2 else 5000  # enough for a traversal to use threads
        return self.modules[index](cloud(rows, 8, seed=index))
