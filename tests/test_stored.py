"""What users stored with an earlier release opens in this one."""

import copy
import gzip
import inspect
import operator
import pickle
import pickletools
import shutil
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
import scipy.sparse
import stored

import jaxcp

DATA = Path(__file__).parent / "data"
RELEASES = pytest.mark.parametrize("release", ["da4b4ab", "3294223"])
STABLE = {"jaxcp", "jaxcp._stored"}
FILES = sorted(DATA.glob("pickles-*/*"))


def read(path):
    return pickle.loads((gzip.decompress if path.suffix == ".gz" else bytes)(path.read_bytes()))


def load(release, *names):
    paths = [path for name in names for path in DATA.glob(f"pickles-{release}/{name}.*")]
    return read(*paths) if len(names) == 1 else {k: v for p in paths for k, v in read(p).items()}


@pytest.fixture(scope="module")
def fresh():
    return stored.problems() | stored.large_problems() | stored.later_problems() | stored.builders()


@RELEASES
@pytest.mark.parametrize(
    "name",
    ["lcp", "mcp"]
    + [
        pytest.param(name, marks=pytest.mark.slow)
        for name in ("variational", "cone", "horizontal", "pieces")
    ],
)
def test_an_old_problem_is_solved_as_it_was(release, name):
    old, new = load("da4b4ab", "solutions")[name], jaxcp.solve(load(release, "problems")[name])
    assert old.success
    assert "SOLVED" in old.explain()
    chex.assert_trees_all_close(new.z, old.z, atol=1e-9)


@pytest.mark.slow
@RELEASES
def test_every_old_problem_has_the_solution_of_a_new_one(release, fresh):
    for name, problem in load(release, "problems", "large", "later").items():
        old, new = jaxcp.solve(problem), jaxcp.solve(fresh[name])
        assert old.status == new.status == int(name == "infeasible"), name
        chex.assert_trees_all_close(old.z, new.z, atol=1e-7)


@RELEASES
def test_every_old_problem_has_the_data_of_a_new_one(release, fresh):
    def numbers(problem):
        parts = jax.tree.leaves(problem, is_leaf=lambda x: hasattr(x, "todense"))
        return [x.todense() if hasattr(x, "todense") else x for x in parts if x.dtype == float]

    for name, old in load(release, "problems", "large", "later", "builders").items():
        assert type(old) is type(fresh[name])
        chex.assert_trees_all_close(numbers(old), numbers(fresh[name]))


@RELEASES
def test_old_solvers_statuses_and_results_are_whole(release):
    *plain, lemke, box = load(release, "solvers")
    assert plain == [type(solver)() for solver in plain]
    assert (lemke, box) == (jaxcp.Lemke(3), jaxcp.BoxIteration([1.0, 2.0]))
    for name, value in load(release, "names").items():
        assert value is operator.attrgetter(name)(jaxcp)
    others, solutions = load(release, "others"), load(release, "solutions")
    assert others["statuses"] == list(jaxcp.Status)
    assert others["convergence"].holds
    assert "INFEASIBLE" in solutions["infeasible"].explain()
    np.testing.assert_allclose(solutions["horizontal"].z.x, [2, 0])
    np.testing.assert_allclose(solutions["cone"].multipliers.inequality, [0, 3], atol=1e-12)
    np.testing.assert_allclose(load(release, "equilibria")["market"].shortage, [5 / 3, 0])


def test_old_labels_and_patterns_are_whole(fresh):
    problems, solutions = load("3294223", "later"), load("3294223", "solutions")
    listings = [jaxcp.report(problems[k], solutions[k]) for k in ("labelled", "labelled mcp")]
    for listing in *listings, load("3294223", "others")["listing"]:
        assert listing.to_pandas().index.tolist() == ["z[wheat]", "z[maize]"]
    chex.assert_trees_all_equal_structs(problems["pattern"], fresh["pattern"])


@pytest.mark.parametrize("path", [x for x in FILES if "names" not in x.name], ids=lambda x: x.name)
def test_a_new_pickle_names_no_module_that_may_move(path):
    old = read(path)
    if isinstance(old, dict):
        old.pop("functions", None)  # among them are classes, which pickle stores by their module
    data = pickle.dumps(old)
    assert modules_in(data) <= STABLE
    for new in pickle.loads(data), copy.deepcopy(old):
        chex.assert_trees_all_equal_shapes(*(arrays(x) for x in (old, new)))


def test_the_newer_classes_hold_nothing_that_may_move():
    eye, ones = scipy.sparse.eye_array(450), np.ones(450)
    player = jaxcp.Minimize(operator.itemgetter("x"))
    problems = [
        jaxcp.QP(stored.M, stored.Q, stored.M, stored.Q),
        jaxcp.QP(eye, ones, eye, ones),
        jaxcp.Game({"x": player}),
        jaxcp.FrictionalContact(eye, ones, ones[:150]),
        jaxcp.StochasticLCP(eye, ones[None]),
    ]
    solution = jax.eval_shape(jaxcp.solve, problems[0])
    assert modules_in(pickle.dumps([problems, solution])) <= STABLE


def modules_in(data):
    texts = {text for _, text, _ in pickletools.genops(data) if isinstance(text, str)}
    return {text for text in texts if text.startswith("jaxcp") and " " not in text}


def arrays(tree):
    return [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "shape")]


@pytest.mark.parametrize("name", ["Lemke", "LCP", "Status", "solve"])
def test_the_source_of_a_public_name_is_found(name):
    assert f" {name}(" in inspect.getsource(getattr(jaxcp, name)).partition(":")[0]


@pytest.mark.parametrize("name", ["cone", "horizontal", "pieces"])
def test_an_exported_function_may_take_a_problem_and_return_a_solution(name, fresh):
    pytest.importorskip("flatbuffers")
    given = fresh["factored"], fresh[name], load("3294223", "solutions")[name]
    exported = jax.export.export(jax.jit(lambda *x: x[-1]))(*given)
    solution = jax.export.deserialize(exported.serialize()).call(*given)
    chex.assert_trees_all_equal(solution, given[-1])
    assert solution.explain() == given[-1].explain()


@pytest.mark.slow
def test_an_exported_solve_is_serialised(fresh):
    pytest.importorskip("flatbuffers")
    exported = jax.export.export(jax.jit(jaxcp.solve))(fresh["lcp"])
    solution = jax.export.deserialize(exported.serialize()).call(fresh["lcp"])
    assert solution.success
    np.testing.assert_allclose(solution.z, [2, 0])


@pytest.mark.parametrize(
    ("name", "build", "options", "done"),
    [
        ("da4b4ab", stored.market, stored.SWEEP_OPTIONS, 12),
        ("07ba641-history", *stored.SWEEPS["history"], 2),
        pytest.param("da4b4ab-pieces", *stored.SWEEPS["pieces"], 16, marks=pytest.mark.slow),
        pytest.param("3294223-path", *stored.SWEEPS["path"], 16, marks=pytest.mark.slow),
    ],
)
def test_a_half_finished_sweep_resumes(tmp_path, name, build, options, done):
    """Since those releases, histories have changed in length and `pieces` has got a certificate."""
    folder = shutil.copytree(DATA / f"checkpoint-{name}", tmp_path / "copy")
    for expected in done, len(stored.DEMANDS):
        reports = []
        resumed = jaxcp.sweep(
            build, stored.DEMANDS, checkpoint=folder, progress=reports.append, **options
        )
        assert reports[0].done == expected
        assert resumed.success.all()
    if build is stored.market:
        z = np.maximum(stored.DEMANDS[:, None] * [2, -1 / 3], 0)
    else:
        z = jaxcp.sweep(build, stored.DEMANDS, **options).z
    chex.assert_trees_all_close(resumed.z, z, atol=1e-12)
