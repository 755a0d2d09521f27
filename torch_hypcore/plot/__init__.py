"""Pictures of a selection. They need matplotlib, so `import torch_hypcore` leaves them out."""

from importlib.util import find_spec

if find_spec("matplotlib") is None:
    raise ModuleNotFoundError(
        "plots need matplotlib, which is not installed; run pip install 'matplotlib>=3.7', or "
        "install torch_hypcore with its plot extra",
        name="matplotlib",
    )

from .curves import curve, elbow
from .picks import clusters, coreset

__all__ = ["clusters", "coreset", "curve", "elbow"]
