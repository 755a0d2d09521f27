import pytest

SIMULATED = "simulated"


def pytest_generate_tests(metafunc):
    from tests.support.cuda_host import GPUS

    if "device" in metafunc.fixturenames:
        metafunc.parametrize("device", [SIMULATED, *GPUS], indirect=True)


@pytest.fixture
def gpu(tmp_path_factory):
    """The simulated GPU, for what a call costs."""
    from tests.support import cuda_host, simulated_gpu

    with simulated_gpu.simulated_gpu(cuda_host.plain_build(tmp_path_factory)) as gpu:
        yield gpu


@pytest.fixture
def device(request):
    """The simulated GPU and each real one, for what a call gives."""
    import torch

    from tests.support import cuda_host

    if request.param == SIMULATED:
        return request.getfixturevalue("gpu").device
    cuda_host.require_kernels()
    return torch.device(request.param)


@pytest.fixture(scope="session")
def nouns():
    """82,115 × 10 in float32: the WordNet nouns, or without them a generated hierarchy."""
    from benchmarks import inputs

    return inputs.wordnet()[1]
