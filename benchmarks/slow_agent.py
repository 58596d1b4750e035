"""Simulated time of sydney and of adagnes on tasks-14, when one worker is slower than the others."""

import nashgrid as ng
from benchmarks.measure import print_table


def main() -> None:
    study = ng.load_study("tasks-14")
    reference, ring, rows = ng.solve(study.game), study.network.graph, []
    for rate in (1.0, 0.3, 0.1):
        network = ng.Network(ring, rates={next(iter(ring)): rate})
        waiting, free = (ng.seek(study.game, method, network, tol=1e-5) for method in ("sydney", "adagnes"))
        assert all(run.converged and ng.compare(run, reference).ok for run in (waiting, free))
        times = [round(run.simulated_time) for run in (waiting, free)]
        rows.append([rate, *times, times[0] / times[1], free.floats_sent / waiting.floats_sent])
    header = ["Rate of one worker", "Time, sydney", "Time, adagnes", "Times faster", "Times the numbers sent"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
