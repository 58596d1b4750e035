"""Default steps of sydney, adagnes, barrier and penalty beside a grid search, and the cost of one slow agent."""

from collections.abc import Iterator
from dataclasses import fields
from itertools import product

import nashgrid as ng
from benchmarks.measure import print_table, verdict
from nashgrid.distributed import Adagnes, Algorithm, Barrier, Penalty, Sydney

ERROR = 1e-4


def edge_grid(kind: type[Sydney | Adagnes], relaxations: tuple[float, ...]) -> Iterator[Algorithm]:
    for weight, relaxation in product((0.1, 0.3, 1.0, 3.0), relaxations):
        yield kind(dual_weight=weight, relaxation=relaxation)
    for primal, dual, edge in product((0.03, 0.1, 0.3), (0.3, 1.0, 3.0), (0.2, 0.05)):
        yield kind(primal_step=primal, dual_step=dual, edge_step=edge / dual, relaxation=relaxations[0])


def stage_grid(kind: type[Barrier | Penalty], growths: tuple[float, ...]) -> Iterator[Algorithm]:
    for step, weight, growth in product((None, 0.003, 0.01, 0.03), (None, 1.0, 10.0, 100.0), growths):
        yield kind(step_size=step, weight=weight, growth=growth)


def rounds_needed(study: ng.Study, method: Algorithm, reference: ng.Equilibrium, most: int) -> int | None:
    """The round from which the error stays below ERROR, if the run gets there."""
    run = ng.seek(study.game, method, study.network, tol=ERROR / 10, max_rounds=most, reference=reference)
    above = run.history["round"][~(run.history["error"] < ERROR)]
    return int(above.max()) + 1 if above.max() < run.rounds else None


def against_grid(case: str, default: Algorithm, grid: Iterator[Algorithm]) -> list[object]:
    study = ng.load_study(case)
    reference = ng.solve(study.game)
    rounds = rounds_needed(study, default, reference, 10_000)
    assert rounds, f"{default.name} does not converge on {case}"
    best, winner = rounds, default
    for method in grid:
        if (found := rounds_needed(study, method, reference, best + 5)) and found < best:
            best, winner = found, method
    settings = {field.name: getattr(winner, field.name) for field in fields(winner)}  # type: ignore[arg-type]
    changed = ", ".join(
        f"{name} {value:.3g}" for name, value in settings.items() if value != getattr(default, name)
    )
    return [
        default.name,
        case,
        rounds,
        best,
        changed or "the default",
        rounds / best,
        verdict(rounds <= 3 * best),
    ]


def slow_agent() -> Iterator[list[object]]:
    study = ng.load_study("tasks-14")
    reference, ring = ng.solve(study.game), study.network.graph
    for rate in (1.0, 0.3, 0.1):
        network = ng.Network(ring, rates={next(iter(ring)): rate})
        waiting, free = (ng.seek(study.game, method, network, tol=1e-5) for method in ("sydney", "adagnes"))
        assert all(ng.compare(run, reference).ok for run in (waiting, free))
        times = [round(run.simulated_time) for run in (waiting, free)]
        yield [rate, *times, times[0] / times[1], free.floats_sent / waiting.floats_sent]


def main() -> None:
    rows = []
    for case in ("tasks-14", "dispatch-3"):
        rows.append(against_grid(case, Sydney(), edge_grid(Sydney, (1.0, 1.3))))
        rows.append(against_grid(case, Adagnes(), edge_grid(Adagnes, (0.6, 1.0))))
    for case in ("coupled-3", "dispatch-3"):
        rows.append(against_grid(case, Barrier(), stage_grid(Barrier, (5.0, 20.0, 100.0))))
        rows.append(against_grid(case, Penalty(), stage_grid(Penalty, (1.1, 2.0))))
    print_table(
        ["Method", "Case", f"Rounds to {ERROR:g}", "Best of the grid", "At", "Ratio", "Within 3"], rows
    )
    print_table(
        ["Rate of one worker", "Time, sydney", "Time, adagnes", "Times faster", "Times the numbers sent"],
        slow_agent(),
    )


if __name__ == "__main__":
    main()
