"""Solves a case, lets its agents seek the equilibrium, and compares the two."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from nashgrid import ranks
from nashgrid.distributed import Algorithm, Network, seek
from nashgrid.distributed.fit import choose
from nashgrid.distributed.network import lay_out
from nashgrid.distributed.setup import Setup
from nashgrid.errors import ModelError
from nashgrid.game.compiler import compile_game
from nashgrid.reference import solve
from nashgrid.results import Comparison, Equilibrium, Run, compare
from nashgrid.results.display import Report, first_few
from nashgrid.studies.cases import Case, Given, load_case
from nashgrid.studies.scripts import blaming
from nashgrid.studies.text import amount, counted, small

Methods = str | Algorithm | Sequence[str | Algorithm] | None
# Called with the method's name, the round, the residual and the residual to reach.
Progress = Callable[[str, int, float, float], None]

USUAL_ACCURACY = 1e-4


@dataclass(frozen=True, eq=False)
class Trial:
    """One method's run, judged against the reference. `name` is unique among the trials of a case."""

    name: str
    run: Run
    comparison: Comparison

    @property
    def verdict(self) -> str:
        run, comparison = self.run, self.comparison
        rounds, accepted = counted(run.rounds, "round"), f"{comparison.tol:.0e}".replace("e-0", "e-")
        error = f"a relative error of {small(comparison.error)}"
        if comparison.ok and comparison.decided_by == "error":
            sentences = [f"Verified: after {rounds}, {self.name} agrees with the reference to {error}."]
        elif comparison.ok:
            sentences = [
                f"Verified: after {rounds}, {self.name} has found another equilibrium than the reference, "
                f"{small(comparison.error)} away. The equilibrium is not proved unique, so the run's own "
                "certificate decides."
            ]
        elif not math.isfinite(comparison.error):
            sentences = [f"Not verified: after {rounds}, {self.name} has no point to compare with the reference."]
        else:
            sentences = [
                f"Not verified: after {rounds}, {self.name} differs from the reference by {error}, "
                f"and {accepted} is accepted."
            ]
        if comparison.ok and comparison.tol > USUAL_ACCURACY:
            sentences.append(f"For this method the verdict accepts up to {accepted}, not the usual 1e-4.")
        if resumed_at := run.details.get("resumed_at"):
            sentences.append(f"It resumed from its checkpoint at round {resumed_at:,}.")
        if not run.converged:
            sentences.append(f"It did not converge. {run.reason.strip()}")
        elif not comparison.ok:
            sentences.append("It met its own stopping rule: try a smaller tol.")
            sentences += run.certificate.reasons
        return " ".join(sentences)

    def figures_of_merit(self) -> dict[str, Any]:
        run, comparison = self.run, self.comparison
        return {
            "method": self.name,
            "verified": bool(comparison.ok),
            "converged": run.converged,
            "rounds": run.rounds,
            "error": comparison.error,
            "accuracy": comparison.tol,
            "floats_sent": run.floats_sent,
            "messages": run.messages,
            "simulated_time": run.simulated_time,
            "seconds": run.seconds,
            "consensus_gap": comparison.consensus_gap,
            "cost_gap": comparison.cost_gap,
            "price_gap": comparison.price_gap,
        }

    def content(self) -> dict[str, Any]:
        run = self.run
        return self.figures_of_merit() | {
            "verdict": self.verdict,
            "reason": run.reason,
            "decided_by": self.comparison.decided_by,
            "regret": run.certificate.regret,
            "seed": run.seed,
            "resumed_at": run.details.get("resumed_at"),
            "settings": run.settings,
        }


@dataclass(frozen=True, eq=False, repr=False)
class Findings(Report):
    """A case's reference equilibrium and the runs that sought it, as `run_case` returns them."""

    _case: Case
    reference: Equilibrium
    _trials: Sequence[Trial] = ()
    # The command line's options that would repeat the work, as pairs of name and value.
    _options: Sequence[tuple[str, Any]] = ()
    _skipped: Sequence[str] = ()

    @property
    def verified(self) -> bool:
        """Whether the reference is certified and every run agrees with it."""
        return all(is_good for is_good, _ in self._verdicts()) and bool(self.reference.certificate.ok)

    @property
    def runs(self) -> dict[str, Run]:
        return {trial.name: trial.run for trial in self._trials}

    def table(self) -> pd.DataFrame:
        """One row for each method: its verdict, error, rounds, numbers sent and time."""
        return pd.DataFrame([trial.figures_of_merit() for trial in self._trials])

    def figures(self) -> dict[str, Any]:
        """The report's plots, as matplotlib figures by name."""
        from nashgrid.studies.gallery import plates_of

        return {plate.name: plate.draw() for plate in plates_of(self)}

    def write(self, folder: str | os.PathLike[str], overwrite: bool = False) -> Path:
        """Write the tables, the saved results, the plots and the report, and return the report's path."""
        from nashgrid.studies.export import write_findings

        return ranks.on_first(lambda: write_findings(self, Path(folder), overwrite))

    def _content(self) -> dict[str, Any]:
        """What --json prints. The first run's keys also stand at the top."""
        runs, reference = [trial.content() for trial in self._trials], self.reference
        own = runs[0] if runs else {"method": reference.method, "regret": reference.certificate.regret}
        return {
            "case": self._case.name,
            **own,
            "verified": self.verified,
            "verdict": self._headline(),
            "costs": reference.costs,
            "reference": {"method": reference.method, "certificate": vars(reference.certificate)},
            **({"runs": runs} if runs else {}),
        }

    def _verdicts(self) -> list[tuple[bool, str]]:
        certificate = self.reference.certificate
        solved = f"{certificate.summary} Found by {self.reference.method}, with residual {small(certificate.residual)}."
        verdicts = [(trial.comparison.ok, trial.verdict) for trial in self._trials] or [(certificate.ok, solved)]
        return verdicts + [
            (False, f"Not verified: {name} was not run after the interruption.") for name in self._skipped
        ]

    def _headline(self) -> str:
        return " ".join(verdict for _, verdict in self._verdicts())

    def _facts(self) -> Iterable[tuple[str, Any]]:
        return first_few("cost of", {player: amount(cost) for player, cost in self.reference.costs.items()})


def run_case(
    case: Given,
    methods: Methods = None,
    overrides: Mapping[str, Any] | None = None,
    network: Network | None = None,
    tol: float | None = None,
    max_rounds: int | None = None,
    seed: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Findings:
    """What `nashgrid run` does. `case` is a built-in name, a study or its path, a Python file, or a game.

    Arguments left out take the study's own settings, and an empty list of `methods` only solves.
    """
    return examine(load_case(case, overrides, network), methods, tol, max_rounds, seed, checkpoint)


def examine(
    case: Case,
    methods: Methods,
    tol: float | None = None,
    max_rounds: int | None = None,
    seed: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
    reference: Equilibrium | None = None,
) -> Findings:
    seed = case.run.seed if seed is None else seed
    seeking = partial(
        seek,
        case.game,
        network=case.network,
        tol=case.run.tol if tol is None else tol,
        max_rounds=case.run.max_rounds if max_rounds is None else max_rounds,
        seed=seed,
    )
    with blaming(case.script):
        algorithms = _fitting(case, listed(case.run.method if methods is None else methods))
        reference = ranks.on_first(lambda: solve(case.game)) if reference is None else reference
        trials = []
        for name, algorithm in algorithms.items():
            run = seeking(
                algorithm,
                reference=reference,
                checkpoint=checkpoint if checkpoint is None or len(algorithms) == 1 else _tagged(checkpoint, name),
                progress=progress and partial(progress, name),
            )
            trials.append(Trial(name, run, ranks.on_first(partial(compare, run, reference, run.accuracy))))
            if was_interrupted(run):
                break
    options = [*(("method", name) for name in algorithms), ("seed", seed), ("tol", tol), ("max_rounds", max_rounds)]
    return Findings(case, reference, trials, options if trials else (), list(algorithms)[len(trials) :])


def was_interrupted(run: Run) -> bool:
    """`seek` answers Ctrl-C by returning what it has."""
    return run.reason.startswith("The run was interrupted")


def listed(items: Any) -> list[Any]:
    """One item, or several, as a list."""
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]


def _fitting(case: Case, methods: list[Any]) -> dict[str, Algorithm]:
    """Every method by a name of its own. One that does not fit is refused before any has run."""
    if not methods:
        return {}
    if odd := [method for method in methods if not isinstance(method, str | Algorithm)]:
        raise ModelError(f"A method is a name or an instance of nashgrid.distributed.Algorithm, not {odd[0]!r}.")
    wanted = [case.algorithm(method) for method in methods]
    compiled, _ = compile_game(case.game)
    setup = Setup(case.game, compiled, lay_out(case.network, compiled))
    algorithms: dict[str, Algorithm] = {}
    for method, algorithm in zip(methods, (choose(each, setup) for each in wanted), strict=True):
        is_named = isinstance(method, str) and method != "auto"
        name = stem = method if is_named else algorithm.name or type(algorithm).__name__
        count = 1
        while name in algorithms:
            name = f"{stem}-{(count := count + 1)}"
        algorithms[name] = algorithm
    return algorithms


def _tagged(path: str | os.PathLike[str], name: str) -> Path:
    file = Path(path)
    return file.parent / f"{file.stem}-{name}{file.suffix}"
