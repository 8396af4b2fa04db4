import json
import re

import pytest
from matplotlib.image import imread, imsave


@pytest.mark.slow
def test_runs_both_examples_and_draws_them(bench):
    result = bench.run("compare", "--out", "new/figures")
    assert result.returncode == 0
    assert len(re.findall(r"this controller, learned +\S+ +1\.000000 +\S+ +1\.000000", result.stdout)) == 2
    assert re.search(r"Luenberger parameterisation +1 of 2 +no guarantee", result.stdout)
    figures = list((bench.folder / "new/figures").iterdir())
    assert len(figures) == 6
    assert all(imread(figure).std() > 0.05 for figure in figures)


@pytest.mark.slow
def test_runs_a_users_continuous_model(bench):
    model = {"name": "../cart $1", "continuous": True, "sensor_noise": 0.1}
    model |= {"A": [[0, 1], [0, 0]], "B": [[0], [1]], "C": [[1, 0]]}
    (bench.folder / "cart.json").write_text(json.dumps(model))
    result = bench.run("compare", "cart.json", "--period", "0.1", "--qy", "10", "--out", "out")
    assert result.returncode == 0
    for phrase in ("leaves out: sensor_noise", "starts at rest", "No static output feedback"):
        assert phrase in result.stdout
    assert "refused" not in result.stdout
    assert (bench.folder / "out/cart_1-transients.png").exists()


@pytest.mark.slow
def test_replaces_its_own_figures_and_not_a_user_s(bench):
    (bench.folder / "lag.json").write_text('{"name": "lag", "A": [[0.5]], "B": [[1]], "C": [[1]]}')
    imsave(mine := bench.folder / "lag-observer.png", [[0, 1]])
    refused = bench.run("compare", "lag.json", "--out", ".")
    assert refused.returncode == 1 and "--force" in refused.stderr
    assert list(bench.folder.glob("*.png")) == [mine] and imread(mine).shape[:2] == (1, 2)
    bench.run("compare", "lag.json", "--out", ".", "--force", check=True)
    bench.run("compare", "lag.json", "--out", ".", check=True)


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["aircarft"], 2, "Did you mean aircraft"),
        (["aircraft", "--r", "0"], 2, "--r must be positive"),
        (["aircraft", "--period", "-1"], 2, "--period"),
        (["aircraft", "--out", "blind.json"], 2, "cannot make the folder"),
        (["blind.json"], 1, "not observable"),
    ],
)
def test_names_the_cause_of_a_failure(bench, arguments, status, cause):
    (bench.folder / "blind.json").write_text('{"A": [[0.5, 0], [0, 0.2]], "B": [[1], [1]], "C": [[1, 0]]}')
    result = bench.run("compare", *arguments)
    assert result.returncode == status
    assert cause in result.stderr
