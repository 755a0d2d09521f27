"""For tests that need the C++ kernels."""

import pytest

import torch_hypcore

BACKENDS = ["native", "torch"]


def require_native():
    available, reason = torch_hypcore.backends()["native"]
    if not available:
        pytest.skip(f"no native backend: {reason}")
