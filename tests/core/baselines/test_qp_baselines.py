"""The benchmark's baselines solve the same problem as the oracle."""

import pytest
from benchmarks import workloads
from benchmarks.baselines.program import Programs
from benchmarks.baselines.search import MOST_ERROR, Search
from benchmarks.baselines.solvers import BASELINES
from benchmarks.runs import closed_loop, oracle, relative_error

from d3lmpc.scenario.arguments import resolve


def case(workload):
    arguments = workloads.arguments(workload, 6) | {"steps": "8"}
    return resolve("chain", arguments)[0], oracle(arguments)[0]


@pytest.mark.parametrize("name", BASELINES)
@pytest.mark.parametrize("workload", ["free", "noisy", "states, q/r 100", "couplings, q/r 100"])
def test_every_form_and_start_gives_the_oracles_inputs(name, workload):
    (problem, exact), kind = case(workload), BASELINES[name]
    first = {key: values[0] for key, values in kind.choices.items()} | {"eps": 1e-9}
    for form in kind.choices["form"]:
        for start in kind.choices["start"]:
            baseline = kind(Programs(problem), first | {"form": form, "start": start})
            assert relative_error(closed_loop(problem, baseline)[1], exact) < 1e-6


def test_the_search_leaves_a_start_that_is_quick_but_wrong():
    (problem, exact), kind = case("noisy"), BASELINES["osqp"]
    rough = {key: values[0] for key, values in kind.choices.items()} | {"eps": 1e-2, "rho": 0.1}
    found = Search(problem, exact).quickest(kind, rough)
    rough_error, error = (
        relative_error(closed_loop(problem, kind(Programs(problem), settings))[1], exact)
        for settings in (rough, found)
    )
    assert error <= MOST_ERROR < rough_error
