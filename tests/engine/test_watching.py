"""`verbose`, `time_limit` and Ctrl-C."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcp
from jaxcp import LCP, Status, solve
from jaxcp._xla import clock

INFEASIBLE = LCP([[1, -1], [-1, 1]], [-1, -1])
SLOW = jaxcp.BoxIteration(1e4)  # takes tens of thousands of steps


def test_verbose_names_each_method_that_ran(capsys):
    solve(INFEASIBLE, verbose=True)
    first, second = (line.split() for line in capsys.readouterr().out.splitlines())
    assert (first[0], first[-1]) == ("PrincipalPivoting", "STALLED")
    assert (second[0], second[-1]) == ("Lemke", "INFEASIBLE")
    jax.vmap(lambda q: solve(LCP(np.eye(2), q), verbose=True))(np.ones((3, 2)))
    assert capsys.readouterr().out.endswith("3 SOLVED\n")


def test_no_later_method_starts_once_the_time_is_up():
    solution = solve(INFEASIBLE, time_limit=0)
    assert solution.status == Status.MAX_STEPS
    assert np.isfinite(solution.z).all()


def test_a_method_stops_with_its_best_point_when_the_time_is_up(monkeypatch):
    problem, queries = LCP(np.eye(2), [-1, 1]), iter(range(10**6))
    monkeypatch.setattr(clock, "out_of_time", lambda _: next(queries) >= 3)
    solution = solve(problem, SLOW, time_limit=60)
    assert solution.status == Status.MAX_STEPS
    assert 3 <= solution.steps < 300
    np.testing.assert_allclose(solution.z, [1 - (1 - 1e-4) ** int(solution.steps), 0])


def test_an_interrupt_stops_the_clock_and_so_the_program():
    with pytest.raises(KeyboardInterrupt), clock.running(None) as number:  # noqa: PT012
        assert not clock.out_of_time(number)
        raise KeyboardInterrupt
    assert clock.out_of_time(number)


@pytest.mark.parametrize("option", [{"verbose": True}, {"time_limit": 1.0}])
def test_under_jit_the_error_says_why(option):
    with pytest.raises(TypeError, match="do not work under jit"):
        jax.jit(lambda q: solve(LCP(1.0, q), **option).z)(jnp.ones(1))
    with pytest.raises(TypeError, match="in a sweep"):
        jaxcp.sweep(jaxcp.LCP, np.ones((2, 1, 1)), np.ones((2, 1)), **option)


def test_a_bad_limit_is_named():
    with pytest.raises(ValueError, match="time_limit"):
        solve(INFEASIBLE, time_limit=-1)
