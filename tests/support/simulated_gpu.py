"""A CUDA device that is not there, and that counts what a call would cost on one that is.

Its tensors lie in the host's memory, and say that they are on "cuda:0". So the package takes the
paths that it takes on a GPU, down to the CUDA kernels, which `cuda_host` runs. As on a GPU, tensors
of two devices cannot meet.
"""

import contextlib
import ctypes
import sys
import weakref
from collections import Counter
from types import SimpleNamespace

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from tests.support import ROOT, cuda_host
from torch_hypcore.geometry.points import Points
from torch_hypcore.ops import backend, native
from torch_hypcore.ops.operator import Operator

DEVICE = torch.device("cuda", 0)
_PROPERTIES = SimpleNamespace(total_memory=16 * 2**30)

# The host is slow at these kernels. They are launched but not run, and the C++ gives the results.
_ANSWERED_BY_THE_CPU = {
    *("farthest_first", "find_witnesses", "verify_witnesses", "medoids", "sweep", "split_tree"),
    *("has_witnesses", "thin_sets"),
}
_READ_BACK = {
    *("_local_scalar_dense", "equal", "allclose", "is_nonzero", "nonzero", "masked_select"),
    *("_unique2", "unique_dim", "unique_consecutive", "bincount", "_linalg_check_errors"),
}
_NO_LAUNCH = {
    *("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "resize_"),
    *("_unsafe_view", "_local_scalar_dense", "lift_fresh", "scalar_tensor", "set_"),
}
_FROM_DATA = {"tensor", "as_tensor", "asarray", "new_tensor"}


class Cost:
    """Launches and waits, each by the line of the package that causes it, and the most bytes held.

    An op of torch counts as one launch. A wait is a read-back, or a blocking copy to the device.
    """

    def __init__(self):
        self.launches, self.waits, self.bytes, self.peak = Counter(), Counter(), 0, 0

    def __str__(self):
        lines = [f"{self.launches.total()} launches, {self.waits.total()} waits, {self.peak:,} B"]
        for kind, counts in ("launches", self.launches), ("waits", self.waits):
            lines += [f"{count:6} {kind} at {line}" for line, count in counts.most_common(12)]
        return "\n".join(lines)


class SimulatedGPU(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.device, self.cost = DEVICE, Cost()
        self.storages = {}  # on the device, by id
        self.is_working = False  # whether the present call makes its tensors on the device

    def measure(self, call, *arguments, **keywords):
        """The call's `Cost`. The peak counts its result, but not its arguments."""
        cost = self.cost = Cost()
        call(*arguments, **keywords)
        self.cost = Cost()
        return cost

    def holds(self, tensor):
        return id(tensor.untyped_storage()) in self.storages

    def adopt(self, tensor):
        storage = tensor.untyped_storage()
        key = id(storage)
        if key not in self.storages:
            self.storages[key] = self.cost, 0
            weakref.finalize(storage, self._free, key)
        cost, before = self.storages[key]
        self.storages[key] = cost, storage.nbytes()
        cost.bytes += storage.nbytes() - before
        cost.peak = max(cost.peak, cost.bytes)
        return tensor

    def _free(self, key):
        cost, size = self.storages.pop(key)
        cost.bytes -= size

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        if name == "__get__":
            place = {"device": DEVICE, "is_cuda": True, "is_cpu": False}
            if function.__self__.__name__ in place and self.holds(args[0]):
                return place[function.__self__.__name__]
        tensors = _tensors([args, *kwargs.values()])
        here = [self.holds(tensor) for tensor in tensors]
        if name in ("to", "cpu", "cuda"):
            return self._move(name, args[0], args[1:], kwargs)
        working = any(here)
        if kwargs.get("device") is not None and name != "device":
            working = torch.device(kwargs["device"]).type == "cuda"
            kwargs["device"] = "cpu" if working else kwargs["device"]
        if name in _FROM_DATA and (working or any(here)):
            with self._on_the_host():
                made = function(*args, **kwargs)
            if tensors and made is tensors[-1]:
                return self._move("cuda" if working else "cpu", made, (), {})
            if working != (any(here) and name != "new_tensor"):
                self._copy(made, blocking=True)
            return self.adopt(made) if working else made
        if any(here):
            self._check(name, args, kwargs, tensors, here)
        before, self.is_working = self.is_working, working
        try:
            return function(*args, **kwargs)
        finally:
            self.is_working = before

    def _check(self, name, args, kwargs, tensors, here):
        if name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy")
        if name in ("tolist", "numpy") or (name == "copy_" and not all(here)):
            self._copy(args[0], blocking=not kwargs.get("non_blocking"))
        elif name in ("__getitem__", "__setitem__") and here[0]:
            index = args[1] if isinstance(args[1], tuple) else args[1:2]
            on_host = [own for own in _tensors(index) if own.dim() and not self.holds(own)]
            if on_host or any(isinstance(own, list) for own in index):
                self._copy(args[0], blocking=True)
        elif not name.endswith("_as") and name not in ("__set__", "backward", "grad"):
            strangers = (own.dim() for own, held in zip(tensors, here, strict=True) if not held)
            if any(strangers):
                raise RuntimeError(f"{name} expected all tensors to be on the same device")

    def _move(self, name, tensor, args, kwargs):
        copy, was_here = kwargs.pop("copy", False), self.holds(tensor)
        device, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
        if name != "to":
            device = torch.device(name)
        elif args and isinstance(args[0], torch.Tensor):
            device = DEVICE if self.holds(args[0]) else device
        is_here = was_here if device is None else device.type == "cuda"
        before, self.is_working = self.is_working, is_here and was_here
        moved = tensor.to(dtype or tensor.dtype, copy=copy or is_here != was_here)
        self.is_working = before
        if is_here != was_here:
            self._copy(tensor, blocking=not non_blocking)
        return self.adopt(moved) if is_here else moved

    def _copy(self, tensor, *, blocking):
        if tensor.numel():
            (self.cost.waits if blocking else self.cost.launches)[_caller()] += 1

    @contextlib.contextmanager
    def _on_the_host(self):
        with torch._C.DisableTorchFunction(), _disable_current_modes():
            yield


class _Kernels(TorchDispatchMode):
    """Sees the ops that torch would launch."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            result = function(*args, **(kwargs or {}))
            if self.gpu.is_working and not function.is_view:
                self._count(function.overloadpacket.__name__, args, kwargs or {}, result)
        return result

    def _count(self, name, args, kwargs, result):
        gpu, given, made = self.gpu, _tensors([args]), _tensors([result])
        if given and not any(map(gpu.holds, given)) and name != "lift_fresh":
            return
        for tensor in made if name != "copy_" else ():
            gpu.adopt(tensor)
        if not any(tensor.numel() for tensor in given[:1] + made):
            return
        is_masked = name.startswith(("index", "_index_put")) and isinstance(args[1], list)
        is_masked = is_masked and any(own.dtype == torch.bool for own in _tensors(args[1]))
        is_ragged = name == "repeat_interleave" and kwargs.get("output_size") is None
        if name in _READ_BACK or is_masked or is_ragged:
            gpu.cost.waits[_caller()] += 1
        if name not in _NO_LAUNCH:
            gpu.cost.launches[_caller()] += 1


def _tensors(values):
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            found.append(value)
        elif isinstance(value, Points):
            found += value.z, value.w
        elif isinstance(value, tuple | list):
            found += _tensors(value)
    return found


def _caller(package=str(ROOT / "torch_hypcore")):
    frame = sys._getframe(1)
    while frame and (
        not frame.f_code.co_filename.startswith(package)
        or frame.f_code.co_filename.endswith(("devices.py", "points.py", "native.py"))
    ):
        frame = frame.f_back
    return f"{frame.f_code.co_filename[len(package) + 1 :]}:{frame.f_lineno}" if frame else "?"


def _contiguous(value):
    if isinstance(value, Points):
        return Points(value.z.contiguous(), value.w.contiguous())
    if isinstance(value, tuple):
        parts = [_contiguous(part) for part in value]
        return tuple(parts) if type(value) is tuple else type(value)(*parts)
    return value.contiguous() if isinstance(value, torch.Tensor) else value


@contextlib.contextmanager
def simulated_gpu(library):
    """Gives the `SimulatedGPU`. `library` is a host build of the kernels."""
    gpu, loaded = SimulatedGPU(), native.Loaded(ctypes.CDLL(str(library)), "CUDA kernels")
    probe = cuda_host.Probe.in_dll(loaded.library, "cuda_host_probe")
    ctypes.memset(ctypes.addressof(probe), 0, ctypes.sizeof(probe))
    run, run_backward = native.run, torch.autograd._engine_run_backward

    def launch(kernel, device, name, *arguments):
        if any(tensor.is_cuda != (kernel == "cuda") for tensor in _tensors(arguments)):
            raise RuntimeError(f"{name} was given memory of another device")
        before = probe.launches
        run(kernel, device, name, *arguments)
        gpu.cost.launches += Counter({_caller(): probe.launches - before})

    def operate(operator, *arguments, **keywords):
        """Past the dispatcher, which would hide the device."""
        arguments, before = _contiguous(arguments), probe.launches
        probe.dry = operator.name in _ANSWERED_BY_THE_CPU
        found = operator.function(*arguments, **keywords)
        if probe.dry and probe.launches > before:
            with gpu._on_the_host():
                answers = _tensors([operator.function(*arguments, **keywords)])
                for tensor, answer in zip(_tensors([found]), answers, strict=True):
                    tensor.copy_(answer)
        probe.dry = False
        return found

    def backward(*arguments, **keywords):
        with gpu:
            return run_backward(*arguments, **keywords)

    with pytest.MonkeyPatch.context() as patch, gpu, _Kernels(gpu):
        patch.setattr(native, "cuda_library", lambda: loaded)
        patch.setattr(native, "run", launch)
        patch.setitem(backend.FAULTS, DEVICE, None)
        patch.setattr(Operator, "__call__", operate)
        patch.setattr(torch.autograd, "_engine_run_backward", backward)
        patch.setattr(torch.cuda, "device", contextlib.nullcontext)
        patch.setattr(torch.cuda, "current_stream", lambda device: cuda_host.STREAM)
        patch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
        patch.setattr(torch.cuda, "get_device_properties", lambda device: _PROPERTIES)
        yield gpu
