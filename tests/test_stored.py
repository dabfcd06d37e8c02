"""What users stored with an earlier release opens in this one."""

import pickle
import pickletools
import shutil
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
import stored

import jaxcp

DATA = Path(__file__).parent / "data"


def load(name):
    return pickle.loads((DATA / "pickles-da4b4ab" / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", ["lcp", "sparse", "mcp", "variational", "pieces", "residual"])
def test_an_old_problem_is_solved_as_it_was(name):
    old, new = load("solutions")[name], jaxcp.solve(load("problems")[name])
    assert old.success
    assert "SOLVED" in old.explain()
    chex.assert_trees_all_close(new.z, old.z, atol=1e-9)


def test_every_old_problem_has_the_data_of_a_new_one():
    def numbers(problem):
        return [leaf for leaf in jax.tree.leaves(problem) if leaf.dtype == float]

    old = load("problems")
    for name, new in stored.problems().items():
        assert type(old[name]) is type(new)
        chex.assert_trees_all_close(numbers(old[name]), numbers(new))


def test_old_solvers_statuses_and_results_are_whole():
    *plain, lemke, box = load("solvers")
    assert plain == [type(solver)() for solver in plain]
    assert (lemke, box) == (jaxcp.Lemke(3), jaxcp.BoxIteration([1.0, 2.0]))
    others, solutions = load("others"), load("solutions")
    assert others["statuses"] == list(jaxcp.Status)
    assert others["functions"][0] is jaxcp.solve
    assert others["convergence"].holds
    assert "INFEASIBLE" in solutions["infeasible"].explain()
    np.testing.assert_allclose(solutions["horizontal"].z.x, [2, 0])
    np.testing.assert_allclose(solutions["cone"].multipliers.inequality, [0, 3], atol=1e-12)


@pytest.mark.parametrize("name", ["problems", "solutions", "solvers", "others"])
def test_a_new_pickle_names_no_private_module(name):
    data = pickle.dumps(load(name))
    texts = {text for _, text, _ in pickletools.genops(data) if isinstance(text, str)}
    assert {text for text in texts if text.startswith("jaxcp") and " " not in text} == {"jaxcp"}
    assert len(pickle.loads(data)) == len(load(name))


def test_a_half_finished_sweep_with_a_named_solver_resumes(tmp_path):
    folder, reports = shutil.copytree(DATA / "checkpoint-da4b4ab", tmp_path / "copy"), []
    options = stored.SWEEP_OPTIONS | {"checkpoint": folder, "progress": reports.append}
    solution = jaxcp.sweep(stored.market, stored.DEMANDS, **options)
    assert reports[0].done == 12
    expected = np.maximum(stored.DEMANDS[:, None] * [2, -1 / 3], 0)
    np.testing.assert_allclose(solution.z, expected, atol=1e-12)
