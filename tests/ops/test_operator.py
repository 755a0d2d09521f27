"""The operators as torch sees them."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_hypcore import ops
from torch_hypcore.geometry.points import Points
from torch_hypcore.ops.backend import agree, example_points
from torch_hypcore.ops.operator import OPERATORS

POINTS = example_points(torch.device("cpu"), torch.float32)
FEW = POINTS.cut(0, 9)


@pytest.mark.parametrize("name", OPERATORS)
def test_an_operator_passes_opcheck(name, backend):
    """Tracing sees no kernel, so one backend and one example of each overload serve for that."""
    operator = OPERATORS[name]
    examples = {len(leaves): leaves for leaves in operator.examples(POINTS)}
    assert examples.keys() == operator.overloads.keys()
    only = {"test_utils": ["test_schema", "test_faketensor"]} if backend == "native" else {}
    for count, leaves in examples.items():
        own = [leaf.clone() if isinstance(leaf, torch.Tensor) else leaf for leaf in leaves]
        torch.library.opcheck(operator.overloads[count], (*own, backend), **only)


@pytest.mark.parametrize("name", OPERATORS)
def test_the_backends_agree_on_the_examples(name, native):
    operator = OPERATORS[name]
    for leaves in operator.examples(POINTS):
        assert agree(operator.on_leaves(*leaves, native), operator.on_leaves(*leaves, "torch"))


@pytest.mark.parametrize("name", OPERATORS)
def test_no_tensor_of_another_size_or_dtype_reaches_a_kernel(name):
    operator = OPERATORS[name]
    leaves = operator.examples(POINTS)[-1]
    for place, leaf in enumerate(leaves):
        if isinstance(leaf, torch.Tensor):
            shorter = leaf[:-1] if leaf.dim() else leaf.expand(2)
            for wrong in [leaf.to(torch.int16), shorter][
                : 1 if (name, place) == ("conformal_factors", 0) else 2
            ]:
                with pytest.raises(ValueError, match=r"pass|must"):
                    operator.on_leaves(*leaves[:place], wrong, *leaves[place + 1 :], "auto")


def test_the_check_of_rows_passes_too():
    registered = {n for n in torch._C._dispatch_get_all_op_names() if n.startswith("hypcore::")}
    others = (
        "checked_factors",
        "corrected_traversal",
        "refined_table",
        "pairwise",
        "pairwise_gradients",
    )
    names = {name.partition(".")[0] for name in registered}
    assert names == {f"hypcore::{name}" for name in (*OPERATORS, *others)}
    arguments = POINTS.w, POINTS.z, POINTS.w.new_ones(()), "ball", "x", False, False
    torch.library.opcheck(torch.ops.hypcore.checked_factors.default, arguments)


@pytest.mark.parametrize("kind", [TorchDispatchMode, TorchFunctionMode])
def test_a_mode_sees_one_call(kind):
    seen, ends = [], torch.tensor([0, 4, 9])

    class Watcher(kind):
        def note(self, function, types, args=(), kwargs=None):
            seen.append(str(function))
            return function(*args, **(kwargs or {}))

    setattr(
        Watcher,
        f"__torch_{'dispatch' if kind is TorchDispatchMode else 'function'}__",
        Watcher.note,
    )
    with Watcher():
        ops.nearest(FEW, FEW, 0.0, "auto")
        ops.nearest(FEW, FEW, 0.0, "auto", groups=(ends, ends))
    assert seen == ["hypcore.nearest.default", "hypcore.nearest.in_groups"]


def test_tensors_that_are_not_plain_take_the_dispatcher(backend):
    def picks(z, w=FEW.w):
        return ops.farthest_first(Points(z, w), w, None, 3, backend, may_wait=False).indices

    expected = picks(FEW.z)
    assert torch.equal(picks(FEW.z.T.contiguous().T), expected)
    assert picks(FEW.z.to("meta"), FEW.w.to("meta")).shape == (3,)
    mode = FakeTensorMode()
    assert picks(mode.from_tensor(FEW.z), mode.from_tensor(FEW.w)).shape == (3,)
    with torch.inference_mode():
        assert torch.equal(picks(FEW.z.clone()), expected)


@pytest.mark.filterwarnings("ignore")  # of vmap's plain loop, and that torch.jit is old
def test_vmap_and_a_trace_see_the_operator():
    def factors(z):
        return ops.conformal_factors(z, FEW.w.new_ones(()), "auto")[0]

    torch.testing.assert_close(torch.vmap(factors)(FEW.z), FEW.w)
    torch.testing.assert_close(torch.jit.trace(factors, FEW.z / 2)(FEW.z), FEW.w)


def test_a_compiled_graph_holds_calls_with_groups_and_named_results():
    def run(z, w, ends):
        points = Points(z, w)
        labels = ops.nearest(points, points, 0.0, "auto", (ends, ends))[1]
        wide = Points(z.double(), w)
        return ops.centroids(points, labels, w, wide, 1.0, "auto", damped=True).centers.z

    given = FEW.z, FEW.w, torch.tensor([0, 4, 9])
    assert torch.equal(torch.compile(run, backend="eager", fullgraph=True)(*given), run(*given))
