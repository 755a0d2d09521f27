"""What the plots draw, read back from their artists."""

import importlib
import io
import math
import os
import sys

import geoopt
import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

from tests.support import fresh
from tests.support.oracle import exact_distance
from tests.support.points import COORDINATES, cloud, line
from torch_hypcore import HyperbolicKCenterCoreset, certify, geometry, kcenter, kmeans, plot


@pytest.fixture(autouse=True)
def _close_figures():
    pyplot.close("all")  # the manual's examples leave theirs open
    yield
    pyplot.close("all")


def artist(ax, label):
    return next((found for found in ax.collections if found.get_label() == label), None)


def dots(ax, label):
    return torch.from_numpy(artist(ax, label).get_offsets().data)


def circles(ax):
    return [torch.from_numpy(path.vertices) for path in artist(ax, "circles").get_paths()]


def as_points(xy, view):
    """Places on the page as rows, and the coordinates that those are in."""
    if view == "disc":
        return xy, "ball"
    return torch.stack([xy.norm(dim=1), xy[:, 1].atan2(xy[:, 0])], 1), "polar"


def render(ax, form="png"):
    file = io.BytesIO()
    ax.figure.savefig(file, format=form)
    return file.getvalue()


@pytest.mark.parametrize("view", ["disc", "polar"])
@pytest.mark.parametrize(
    ("coordinates", "c", "radius"),
    list(zip(COORDINATES, [1.0, 0.3, 4.0, 0.3], [0.01, 2.5, 3.0, 0.01], strict=True)),
)
def test_picks_and_circles_lie_where_the_oracle_says(view, coordinates, c, radius):
    x = cloud(4, 2, coordinates=coordinates, c=c)
    ax = plot.coreset(x, [3, 0, 1], radius, view=view, c=c, coordinates=coordinates)
    centers, drawn_in = as_points(dots(ax, "picks"), view)
    assert exact_distance(centers[0], centers[1], c, drawn_in) == pytest.approx(
        exact_distance(x[3], x[0], c, coordinates), rel=1e-9
    )
    for center, circle in zip(centers, circles(ax), strict=True):
        for vertex in as_points(circle, view)[0][::37]:
            assert exact_distance(center, vertex, c, drawn_in) == pytest.approx(radius, rel=1e-7)


@pytest.mark.parametrize("view", ["disc", "polar"])
@pytest.mark.parametrize("radius", [0.5, 2.0, 5.0])
def test_a_circle_holds_exactly_the_rows_within_its_radius(view, radius):
    # The picks are the origin, a row whose circle may pass through it, and an outer row.
    x = torch.cat([line(0, 2, -3.5), cloud(2000, 2, 4.0)])
    ax = plot.coreset(x, [0, 1, 2], radius, view=view, c=1.0)
    places = dots(plot.coreset(x, range(len(x)), view=view, c=1.0), "picks")
    for pick, path in enumerate(artist(ax, "circles").get_paths()):
        distance = geometry.distance(x, x[pick], c=1.0)
        clear = (distance - radius).abs() > 0.01
        inside = torch.from_numpy(path.contains_points(places.numpy()))
        assert torch.equal(inside[clear], (distance < radius)[clear])


def test_circles_stay_true_where_the_ball_has_no_digits_left():
    x = torch.tensor([[290.0, 0.0], [54.0, 0.0]], dtype=torch.float64)
    ax = plot.coreset(x, [1], 84.0, c=1.0, coordinates="polar")
    for vertex in as_points(circles(ax)[0], "polar")[0][::17]:
        assert exact_distance(x[1], vertex, 1.0, "polar") == pytest.approx(84.0, rel=1e-9)
    ax = plot.coreset(x, [0, 1], 1e4, c=1.0, coordinates="polar")
    assert all(circle.isfinite().all() for circle in circles(ax))


def test_a_scaled_manifold_draws_in_its_own_units():
    manifold = geoopt.Scaled(geoopt.PoincareBall(c=1.0), 3.0)
    ax = plot.coreset(line(0, 2), [1], 1.5, view="polar", manifold=manifold)
    reach = circles(ax)[0].norm(dim=1)
    assert [reach.min(), dots(ax, "picks").norm(), reach.max()] == pytest.approx([4.5, 6, 7.5])


def test_a_projection_is_labelled_keeps_depths_and_draws_no_circles():
    x = cloud(200, 7)
    ax = plot.coreset(x, range(200), 2.0, view="disc", c=1.0)
    assert artist(ax, "circles") is None
    assert "projected from 7 dimensions" in ax.get_xlabel()
    assert "no circles" in ax.get_xlabel()
    torch.testing.assert_close(dots(ax, "picks").norm(dim=1), x.norm(dim=1))


def test_a_projection_finds_the_plane_that_the_rows_lie_in():
    flat = cloud(50, 2, 3.0)
    x = flat @ torch.linalg.qr(cloud(6, 2)).Q.T
    drawn = dots(plot.coreset(x, range(50), view="disc", c=1.0), "picks")
    torch.testing.assert_close(drawn @ drawn.T, flat @ flat.T)


@pytest.mark.parametrize(
    ("inner", "outer", "name"),
    [(0, 4, "Poincaré disc"), (6, 9, "Distance and"), (0, 0.01, "Distance and")],
)
def test_the_view_fits_the_data(inner, outer, name):
    x = cloud(100, 2, outer, inner=inner, c=0.01)
    assert plot.coreset(x, [0], c=0.01).get_xlabel().startswith(name)


def test_a_large_input_is_thinned_and_says_so():
    x, state = cloud(40_000, 2).float(), torch.get_rng_state()
    ax = plot.coreset(x, range(2000), 1.0, c=1.0)
    assert len(dots(ax, "picks")) == 2000
    assert len(dots(ax, "rows")) < len(x)
    assert f"a random {len(dots(ax, 'rows')):,} of the rows" in ax.get_xlabel()
    assert "no circles" in ax.get_xlabel()
    assert len(render(ax, "svg")) < 1_000_000
    assert torch.equal(state, torch.get_rng_state())


def test_labels_colour_their_own_rows():
    x = line(-2, -1, 1, 2, 3)
    ax = plot.coreset(x, [], labels=[0, 0, 7, 7, -1], view="disc", c=1.0)
    order = dots(ax, "rows")[:, 0].argsort().numpy()
    a, b, c, d, e = map(tuple, artist(ax, "rows").get_facecolors()[order])
    assert (a, c) == (b, d)
    assert len({a, c, e}) == 3


def test_clipped_rows_are_drawn_and_those_not_finite_are_counted():
    x = torch.tensor([[0.5, 0.0], [0.0, 2.0], [math.nan, 0.0]])
    ax = plot.coreset(x, [1, 2], 1.0, c=1.0, on_invalid="clip")
    assert dots(ax, "picks").tolist() == [pytest.approx([0.0, 0.5])]
    assert "not drawn: 1" in ax.get_xlabel()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("radius", "view"), [(0.0, "auto"), (1.0, "polar"), (math.inf, "auto")])
@pytest.mark.parametrize(
    "x",
    [torch.zeros(0, 2), torch.zeros(0, 5), torch.zeros(3, 2), torch.tensor([[0.5], [-0.2]])],
    ids=["empty", "empty and wide", "at the origin", "one dimension"],
)
def test_degenerate_inputs_are_drawn(x, radius, view):
    ax = plot.coreset(x, range(min(1, len(x))), radius, view=view, c=1.0)
    ax.figure.draw_without_rendering()
    assert len(dots(ax, "rows")) == len(x)


def test_a_training_tensor_is_drawn_on_the_given_axes():
    ball, ax = geoopt.PoincareBall(c=0.5, learnable=True), Figure().add_subplot()
    x = geoopt.ManifoldParameter(line(0, 1).float() * 2.5, manifold=ball)
    assert plot.coreset(x, [1], ball.dist0(x[1]), ax=ax) is ax
    assert dots(ax, "picks").tolist() == [pytest.approx(x[1].tolist())]
    assert pyplot.get_fignums() == []


@pytest.mark.parametrize("draw", [lambda x, **more: plot.coreset(x, [0], **more), plot.curve])
def test_a_title_stays_text(draw):
    title = r"run_$\nosuchcommand$_1.npy"
    with pyplot.rc_context({"svg.fonttype": "none"}):
        assert title in render(draw(line(0, 1), title=title, c=1.0), "svg").decode()


@pytest.mark.usefixtures("rough_eps")
@pytest.mark.parametrize("coordinates", ["ball", "polar"])
def test_the_curve_shows_what_each_budget_reports(coordinates):
    x, space = cloud(300, 3, coordinates=coordinates, c=2.0), {"c": 2.0, "coordinates": coordinates}
    left, right = plot.curve(x, k=4, max_size=50, **space).figure.axes
    sizes, eps = right.lines[0].get_data()
    assert list(sizes) == [5, 8, 16, 32, 50]
    cover = dict(zip(*left.lines[0].get_data(), strict=True))
    for size, drawn in zip(sizes, eps, strict=True):
        picks = HyperbolicKCenterCoreset(size=size, **space).select(x)
        assert cover[size] == pytest.approx(picks.cover_radius.item())
        assert drawn == certify(x, picks.indices, 4, **space).item()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("x", [line(1), line(1, 1, 1), line(0, 1, 2)])
def test_the_curve_of_a_few_rows_ends_at_zero(x):
    figure = plot.curve(x, k=4, c=1.0).figure
    figure.draw_without_rendering()
    assert [ax.lines[0].get_ydata()[-1] for ax in figure.axes] == [0, 0]


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda x: plot.coreset(x[None], [0]), ValueError, "one point a row"),
        (lambda x: plot.coreset(x, [-1]), ValueError, "indices holds -1"),
        (lambda x: plot.coreset(x, [0], -1.0), ValueError, "no distance"),
        (lambda x: plot.coreset(x, [0], math.nan), ValueError, "no distance"),
        (lambda x: plot.coreset(x, [0], x[0]), TypeError, "radius"),
        (lambda x: plot.coreset(x, [0], view="klein"), ValueError, "view='klein'"),
        (lambda x: plot.coreset(x, [0], labels=[1]), ValueError, "one for each"),
        (lambda x: plot.coreset(x, [0], title=3), TypeError, "pass a str"),
        (lambda x: plot.coreset(x, [0], ax=Figure()), TypeError, "ax is a Figure"),
        (lambda x: plot.coreset(x * 9, [0]), ValueError, "row 1 of x is not inside"),
        (lambda x: plot.curve(x[:0]), ValueError, "no rows"),
        (lambda x: plot.curve(x, k=8, max_size=8), ValueError, "above k"),
        (lambda x: plot.curve(x, max_size=0), ValueError, "max_size=0"),
    ],
)
def test_bad_input_names_its_cause_and_leaves_no_figure(call, error, words):
    with pytest.raises(error, match=words):
        call(line(0, 1))
    assert pyplot.get_fignums() == []


def test_only_plots_need_matplotlib_and_they_need_no_display(tmp_path):
    code = """
import sys, torch, torch_hypcore
assert "matplotlib" not in sys.modules
from torch_hypcore import plot
plot.coreset(torch.eye(2) / 2, [0], 1.0).figure.savefig("picture.png")
"""
    env = {k: v for k, v in os.environ.items() if not k.endswith(("DISPLAY", "MPLBACKEND"))}
    fresh.run(code, tmp_path, env)
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


def test_without_matplotlib_the_import_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "torch_hypcore.plot")
    with pytest.raises(ModuleNotFoundError, match="plots need matplotlib"):
        importlib.import_module("torch_hypcore.plot")


def test_the_area_of_a_pick_follows_its_weight():
    x = line(0, 1, 2, 3)
    ax = plot.coreset(x, [3, 0, 1], weights=torch.tensor([1.0, 2.0, 6.0]))
    areas = artist(ax, "picks").get_sizes()
    assert (areas / areas[0]).tolist() == pytest.approx([1, 2, 6])
    assert "shows its weight" in ax.get_xlabel()
    assert artist(plot.coreset(x, [0, 1], weights=[0, 0]), "picks").get_sizes().min() > 0
    for weights, message in (([1], "for 2 picks"), ([1, -2], r"weights\[1\] is -2")):
        with pytest.raises(ValueError, match=message):
            plot.coreset(x, [0, 1], weights=weights)


def test_clusters_are_coloured_and_their_centres_marked():
    x = cloud(60, 2, 2)
    found = kcenter(x, 3, outliers=2)
    ax = plot.clusters(x, found.centers, found.labels, found.radius, ax=Figure().subplots())
    drawn = {collection.get_label(): collection for collection in ax.collections}
    np.testing.assert_allclose(drawn["picks"].get_offsets(), found.centers, atol=1e-12)
    assert len(np.unique(drawn["rows"].get_facecolors(), axis=0)) == 4
    assert len(drawn["circles"].get_paths()) == 3


def test_the_elbow_shows_each_ks_cost_and_bound():
    x = cloud(60, 2, 2)
    (means,) = plot.elbow(x, [4, 2], ax=Figure().subplots()).lines
    assert means.get_xydata().tolist() == [[k, kmeans(x, k).inertia / 60] for k in (2, 4)]
    lines = plot.elbow(x, [3], objective="kcenter", outliers=2, ax=Figure().subplots()).lines
    assert [own.get_ydata()[0] for own in lines] == list(kcenter(x, 3, outliers=2)[2:4])
