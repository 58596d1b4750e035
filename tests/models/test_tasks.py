import numpy as np
import pytest

import nashgrid as ng
from nashgrid.models import Output, Task, Worker, task_game


def test_the_equilibrium_meets_the_paper_s_conditions():
    first = Output(task="T", capacity=5, delivery=0.5, effort_cost=1.5, weight=0.25)
    second = Output(task="T", capacity=5, delivery=0.8, effort_cost=0.5, weight=0.75)
    workers = {
        "a": Worker(outputs={"x": first, "y": second}, target=2, quadratic_costs={("x", "y"): 0.2, ("y", "y"): 1}),
        "b": Worker(outputs={"x": second}, target=1),
    }
    game = task_game(workers, {"T": Task(load=4, base_price=6, price_slope=0.7)})
    result = ng.solve(game)
    x, y, z = result.value(game.model.work)
    reward = 6 - 0.7 * 4 + result.shadow_price(game.model.done["T"])
    share, distance = 0.5 * x + 0.8 * y, 0.25 * x + 0.75 * y - 2
    slopes = [
        1.5 * (np.log1p(x) + 1) + 0.5 * distance + 0.2 * y - 0.5 * (reward - 0.7 * share),
        0.5 * (np.log1p(y) + 1) + 1.5 * distance + 0.2 * x + 2 * y - 0.8 * (reward - 0.7 * share),
        0.5 * (np.log1p(z) + 1) + 1.5 * (0.75 * z - 1) - 0.8 * (reward - 0.7 * 0.8 * z),
    ]
    assert share + 0.8 * z == pytest.approx(4)
    assert slopes == pytest.approx([0, 0, 0], abs=1e-7)


@pytest.mark.parametrize(("tasks", "fault"), [(["U"], "Outputs go to 'T'"), (["T", "U"], "output for 'U'")])
def test_outputs_and_tasks_must_match(tasks, fault):
    with pytest.raises(ng.ModelError, match=fault):
        task_game({"a": Worker(outputs={"x": Output(task="T", capacity=1)})}, dict.fromkeys(tasks, Task(load=1)))
