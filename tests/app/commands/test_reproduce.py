import matplotlib.image
import numpy as np
import pytest

from d3lmpc import DataError
from d3lmpc.commands.reproduce import samples
from d3lmpc.offline import solvers
from support.command import RunFolder
from support.plants import group_of, learned_and_oracle, recordings_of, relative_error, swing


def test_the_sample_bounds_are_the_authors():
    chain = swing(64).network
    assert [samples.local_bound(chain, 4, d) for d in range(1, 6)] == [179, 265, 367, 485, 619]
    needed = [samples.global_bound(swing(n).network, 4) for n in (9, 36, 64, 121)]
    assert needed == [229, 2848, 8644, 30133]


@pytest.mark.parametrize(
    ("solver", "search"),
    [("paper", samples.local_enough), ("centralized_data", samples.global_enough)],
)
def test_the_samples_called_enough_give_optimal_control_and_one_less_does_not(solver, search):
    plant = swing(12)
    count, settings = search(plant, 4, 1), {"solver": solver, "horizon": 4, "locality": 1}
    data = recordings_of(plant, samples=count, episode=count)
    learned, oracle = learned_and_oracle(plant, steps=3, data=data, tolerance=1e-6, **settings)
    assert relative_error(learned.u, oracle.u) < 1e-4
    fewer = recordings_of(plant, samples=count - 1, episode=count)
    with pytest.raises(DataError, match="too few samples"):
        solvers.from_data(group_of(plant.network, **settings), fewer)


def test_a_quick_run_replaces_its_figures_only_when_asked(d3lmpc):
    out = d3lmpc.folder / "figures"
    out.mkdir()
    for name in ("notes.txt", "figure4_runtime.csv"):
        (out / name).write_text("mine")
    refused = d3lmpc("reproduce", "--quick", "--out", out)
    assert refused.returncode == 2
    assert "already holds figure4_runtime.csv" in refused.stderr
    assert [path.read_text() for path in out.iterdir()] == ["mine"] * 2

    result = d3lmpc("reproduce", "--quick", "--out", out, "--overwrite")
    assert result.returncode == 0, result.stderr
    assert "figure 5 of 5" in result.stderr
    assert (out / "notes.txt").read_text() == "mine"
    pictures = sorted(out.glob("*.png"))
    assert all(matplotlib.image.imread(path).std() > 0.05 for path in pictures)
    first, cost, by_locality, runtime, by_size = (
        RunFolder(out).rows(f"{path.stem}.csv") for path in pictures
    )

    angles = np.array([float(row["angle"]) for row in first]).reshape(3, -1)
    assert np.abs(angles - angles[0]).max() < 1e-3
    excess = {"0.01": [], "1e-06": []}
    for row in cost:
        excess[row["tolerance"]].append(
            abs(float(row["cost"]) / float(row["centralized_cost"]) - 1)
        )
    assert max(excess["1e-06"]) < 1e-6 < max(excess["0.01"])
    assert [row["bound"] for row in by_locality] == ["179", "265"]
    assert all(0 < int(row["enough"]) < int(row["bound"]) for row in by_locality)
    assert len(runtime) == 8
    assert by_size[0]["centralized_bound"] == "229"
    assert int(by_size[1]["local_enough"]) < int(by_size[1]["centralized_enough"])


def test_a_file_in_place_of_the_folder_is_refused(d3lmpc):
    (d3lmpc.folder / "taken").write_text("mine")
    result = d3lmpc("reproduce", "--quick", "--out", "taken")
    assert result.returncode == 2
    assert "cannot write to the folder" in result.stderr
