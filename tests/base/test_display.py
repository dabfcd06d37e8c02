"""How solutions print and plot. They are made up here, so nothing needs compiling."""

from collections import namedtuple

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxcp
from jaxcp import Status


def made_up(z, status, f=None, **fields):
    status = np.asarray(status, np.int32)
    defaults = {"residual": np.zeros(status.shape), "steps": np.full(status.shape, 3)}
    defaults |= dict.fromkeys(["multipliers", "certificate", "history"])
    return jaxcp.Solution(z=z, status=status, f=f, _advice=(), **defaults | fields)


def clipped(wanted, failed):
    """The solutions of the LCPs with M = I, q = -wanted and an upper bound of one."""
    z = np.clip(wanted, 0, 1)
    return made_up(z, np.where(failed, Status.STALLED, Status.SOLVED), z - wanted)


def labelled(ax, label):
    return next(each for each in ax.get_children() if each.get_label() == label)


@pytest.fixture
def ax():
    return Figure().subplots()


def test_a_solution_prints_in_one_short_line():
    one = made_up(np.array([-0.0, 1 / 3, 2e-9]), Status.SOLVED)
    assert repr(one) == "Solution(SOLVED, residual=0.0e+00, steps=3, z=[0, 0.3333, 2e-09])"
    point = namedtuple("Point", "w x")(np.zeros((3, 9), np.float32), {"p": np.ones(3)})
    assert repr(made_up(point, [0, 4, 0])) == (
        "Solution(batch=(3,), 2 SOLVED, 1 STALLED, z=Point(w=float32[3, 9], x={'p': [1, 1, 1]}))"
    )
    assert len(repr(made_up({i: np.ones(8) for i in range(500)}, 0))) < 220


def test_a_solution_prints_whatever_its_leaves_are():
    one, texts = made_up(np.ones(2), Status.SOLVED), []
    texts.append(repr(jax.eval_shape(lambda traced: texts.append(repr(traced)) or traced, one)))
    assert texts == ["Solution(status=int32[], z=float64[2])"] * 2
    assert repr(jax.tree.map(np.ndim, one)) == "Solution(status=0, z=1)"


def test_histories_end_in_the_right_marks(ax):
    rows = np.array([[1, 1e-3, 0, np.nan], [2, 1, 1, 1]])
    jaxcp.plot.history({"Newton": made_up(None, [0, 3], history=rows)}, ax=ax)
    drawn = {line.get_marker(): line.get_xydata().tolist() for line in ax.lines}
    assert drawn == {".": [[0, 1], [1, 1e-3], [2, 1e-4]], "v": [[2, 1e-4]], "x": [[3, 1]]}
    assert [text.get_text() for text in ax.get_legend().texts] == ["Newton", "not solved"]
    assert ax.get_yscale() == "log"


def test_one_parameter_marks_changes_and_failures(ax):
    t = np.linspace(1.95, -0.95, 30)
    jaxcp.plot.sweep(jaxcp.Grid(t=t), clipped(t[:, None], np.arange(30) == 14), ax=ax)
    changes = [line[0, 0] for line in labelled(ax, "active set changes").get_segments()]
    np.testing.assert_allclose(changes, [0, 1], atol=1e-12)
    np.testing.assert_allclose(labelled(ax, "not solved").get_xdata(), [0.55])
    assert np.flatnonzero(np.isnan(ax.lines[0].get_ydata())).tolist() == [15]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("t", "z")


def test_two_parameters_give_a_map_with_borders(ax):
    grid = jaxcp.Grid(a=[-0.5, 0.5, 0.75], b=[10, 20])
    wanted = np.broadcast_to(np.array(grid["a"])[:, None, None], (3, 2, 1))
    jaxcp.plot.sweep(grid, clipped(wanted, [[0, 0], [0, 0], [1, 0]]), ax=ax)
    borders = labelled(ax, "active set changes").get_segments()
    np.testing.assert_array_equal(borders, [[(0, 5), (0, 15)], [(0, 15), (0, 25)]])
    assert labelled(ax, "not solved").get_xydata().tolist() == [[0.75, 10]]
    assert ax.collections[0].get_array().tolist() == [[0, 0.5, None], [0, 0.5, 0.75]]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")


def test_what_cannot_be_drawn_is_named(ax):
    solution = clipped(np.ones((4, 2)), np.zeros(4))
    with pytest.raises(ValueError, match="history=True"):
        jaxcp.plot.history(solution, ax=ax)
    with pytest.raises(ValueError, match=r"solution.status has shape \(4,\)"):
        jaxcp.plot.sweep(np.arange(5), solution, ax=ax)
    with pytest.raises(ValueError, match=r"price has shape \(3,\)"):
        jaxcp.plot.sweep(np.arange(4), solution, {"price": np.ones(3)}, ax=ax)
    with pytest.raises(TypeError, match="a Solution was expected"):
        jaxcp.plot.sweep(np.arange(4), solution.z, ax=ax)
