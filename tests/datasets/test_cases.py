"""What each built-in case must reproduce."""

import runpy
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import piqp
import pytest
import scipy.sparse as sp

import nashgrid as ng
from nashgrid.datasets import load_study


@cache
def solved(case):
    study = load_study(case)
    return study, study.game.model, ng.solve(study.game)


def test_microgrids_5_has_the_paper_s_mix():
    study, m, _ = solved("microgrids-5")
    mix = [(len(block.generator), len(block.battery)) for block in m.microgrid.values()]
    assert mix == [(7, 3), (5, 5), (3, 7), (0, 10), (10, 0)]
    for name, block in m.microgrid.items():
        units = [*block.generator.values(), *block.battery.values()]
        assert sum(len(unit.power) for unit in units) + len(m.market.trader[name].buy) == 264
    assert set(study.tables["batteries"]["leakage"]) == {0.01}
    assert study.settings.horizon.end_tolerance == 0.01


def test_microgrids_5_has_the_paper_s_order_of_costs():
    study, _, result = solved("microgrids-5")
    assert sorted(study.game.players, key=result.cost) == ["MG5", "MG1", "MG2", "MG3", "MG4"]


def test_in_microgrids_5_all_must_buy_at_the_evening_peak():
    study, m, result = solved("microgrids-5")
    demand = study.tables["demand"].reset_index()
    units = pd.concat([study.tables["generators"], study.tables["batteries"]])
    for name, most in units.groupby("microgrid")["max_power"].sum().items():
        peak = demand[name].idxmax()
        assert 17 <= peak <= 21
        assert result.value(m.market.trader[name].buy[peak]) >= demand[name][peak] - most - 1e-6 > 0


def test_microgrids_5_equals_the_paper_s_equations_written_out():
    """The game's potential, with each charge as the paper's sum over past slots, solved by PIQP."""
    study, m, result = solved("microgrids-5")
    generators, batteries = study.tables["generators"], study.tables["batteries"]
    # Columns: each generator's power, each battery's discharging, and each battery's charging.
    units = pd.concat([generators, batteries, batteries])
    first, count, slots = len(generators), len(batteries), np.arange(24)
    signs = np.repeat([1, 1, -1], [first, count, count])
    supply = np.array([signs * (units["microgrid"] == name).to_numpy() for name in study.game.players])
    demand = study.tables["demand"][study.game.players].to_numpy().T
    coupling = study.settings.market.price_slope * (np.eye(5) + 1)
    hessian = supply.T @ coupling @ supply + np.diag(2 * units["quadratic_cost"])
    linear = units[["linear_cost"]].to_numpy() - supply.T @ coupling @ demand

    drawn = np.kron(
        np.eye(len(units))[first:-count] - np.eye(len(units))[-count:],
        np.tril(0.99 ** (slots[:, None] - slots)),
    )
    initial = batteries[["initial_charge"]].to_numpy()
    least, most = np.zeros((count, 24)), np.repeat(batteries[["capacity"]].to_numpy(), 24, axis=1)
    least[:, -1:], most[:, -1:] = initial - 0.01, initial + 0.01
    idle = initial * 0.99**slots
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-11
    solver.setup(
        P=sp.csc_matrix(sp.kron(hessian, sp.eye(24))),
        c=linear.ravel(),
        G=sp.csc_matrix(np.vstack([drawn, np.kron(supply, np.eye(24))])),
        h_l=np.concatenate([(idle - most).ravel(), np.full(demand.size, -np.inf)]),
        h_u=np.concatenate([(idle - least).ravel(), demand.ravel()]),
        x_l=np.zeros(linear.size),
        x_u=np.repeat(units["max_power"].to_numpy(), 24),
    )
    assert solver.solve() == piqp.PIQP_SOLVED
    bought = demand - supply @ solver.result.x.reshape(-1, 24)
    assert np.array([result.value(trader.buy) for trader in m.market.trader.values()]) == pytest.approx(
        bought, abs=1e-3
    )


@pytest.mark.parametrize("case", ["microgrids-5", "microgrids-6"])
def test_every_battery_is_used(case):
    study, m, result = solved(case)
    for battery in study.tables["batteries"].itertuples():
        charge = result.value(m.microgrid[battery.microgrid].battery[battery.name].charge)
        assert charge.max() - charge.min() > 0.25 * battery.capacity


def test_microgrids_6_is_monotone_and_sells_at_80_percent():
    study, m, result = solved("microgrids-6")
    assert (len(study.game.players), len(study.game.agents), study.settings.market.sell_back) == (6, 50, 0.8)
    assert ng.diagnose(study.game).monotone
    seller = m.market.trader["MG6"]
    assert -result.value(seller.net).sum() > 0.1 * study.tables["demand"]["MG6"].sum()
    caps = study.tables["microgrids"].set_index("name")["max_purchase"]
    assert any(result.value(m.market.trader[name].buy).max() == pytest.approx(cap) for name, cap in caps.items())


def test_microgrids_6_is_not_monotone_at_a_steep_price():
    assert not ng.diagnose(
        load_study("microgrids-6", {"market.price_slope": 0.1, "horizon.slot_hours": 12}).game
    ).monotone


@pytest.mark.parametrize(
    ("case", "optimum", "cost", "price"),
    [
        ("coupled-3", [-0.18909091, -0.34454545, 0.10363636], -0.81788182, 0.76181818),
        ("dispatch-3", [0.11217391, 0.17086957, 1.31695652], 14.11421739, -0.09826087),
    ],
)
def test_the_cooperative_cases_reach_their_optima(case, optimum, cost, price):
    study, m, result = solved(case)
    assert result.value(m.y).to_list() == pytest.approx(optimum, abs=1e-8)
    assert result.cost(study.game.players[0]) == pytest.approx(cost, abs=1e-8)
    assert result.shadow_price(m.limit["balance"]) == pytest.approx(price, abs=1e-8)


def test_tasks_14_has_the_paper_s_size_and_ring():
    study, m, result = solved("tasks-14")
    assert (len(study.game.players), len(m.done), len(m.work)) == (14, 8, 56)
    assert {degree for _, degree in study.network.graph.degree} == {2}
    outputs = study.tables["outputs"]
    delivered = (result.value(m.work).to_numpy() * outputs["delivery"]).groupby(outputs["task"]).sum()
    assert delivered.to_list() == pytest.approx(study.tables["tasks"]["load"].to_list())


@pytest.mark.parametrize(("workers", "tasks"), [(1, 2), (3, 6), (7, 3), (40, 9)])
def test_drawn_tasks_are_covered_and_feasible(workers, tasks):
    for seed in range(3):
        study = load_study("tasks-14", {"random.workers": workers, "random.tasks": tasks, "random.seed": seed})
        outputs = study.tables["outputs"]
        assert set(outputs.groupby("worker")["task"].nunique()) == {2}
        assert outputs["task"].nunique() == tasks
    assert ng.solve(study.game).certificate.ok


def test_a_seed_decides_the_draw():
    first, again, other = (load_study("tasks-14", {"random.seed": seed}).tables["outputs"] for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_the_week_carries_each_charge_into_the_next_day():
    week = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "week_of_days.py"))
    for name, battery in week["batteries"].items():
        carried = [day[f"{name} MWh"] for day in week["report"].values()]
        sunday = week["equilibrium"]
        assert sunday.value(battery.charge[0]) + sunday.value(battery.power[0]) == pytest.approx(carried[-2])
        assert max(carried) - min(carried) > 1
