"""`seek`: the one loop that runs every algorithm, with its stopping, recording and progress."""

import os
import time
import warnings
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from nashgrid.distributed.algorithm import Algorithm, Halt
from nashgrid.distributed.engines import Engine, PoissonEngine
from nashgrid.distributed.fit import caveats, choose
from nashgrid.distributed.network import Network, lay_out
from nashgrid.distributed.observer import Ending, Observer, pooled
from nashgrid.distributed.setup import Setup
from nashgrid.distributed.world import World
from nashgrid.errors import ModelError, NashgridWarning, SolveError
from nashgrid.game import Game
from nashgrid.game.arrays import Floats
from nashgrid.game.compiled import SHARED, CompiledGame
from nashgrid.game.compiler import Source, compile_game
from nashgrid.results import Result, Run
from nashgrid.results.points import values_of

Progress = Callable[[int, float, float], None]


def seek(
    game: Game,
    method: str | Algorithm = "auto",
    network: Network | None = None,
    tol: float | None = None,
    max_rounds: int | None = None,
    seed: int = 0,
    start: Any = None,
    reference: Result | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Run:
    """Let the agents find the equilibrium, each talking to its neighbours only.

    method      a name, or an algorithm object with its settings; "auto" picks one that fits.
    tol         the run has converged when its residual, which roughly bounds the relative error, falls below
                this. With 0 it goes on for `max_rounds`.
    start       a result, or a table or mapping of values. Variables that it leaves out start nearest to zero.
    reference   only adds the error to the history.
    checkpoint  a file that is kept up to date, and from which the run resumes if it exists.
    progress    is called with the round, the residual and `tol`.
    """
    compiled, source = compile_game(game)
    _check_arguments(method, tol, max_rounds, seed)
    given = None if start is None else _start_point(start, compiled, source)
    target = None if reference is None else values_of(reference, source)[0]
    setup = Setup(game, compiled, lay_out(network, compiled), int(seed), given)
    algorithm = choose(method, setup).configure(setup)
    name = algorithm.name or type(algorithm).__name__
    if outside := caveats(algorithm, setup):
        message = (
            f"{name} runs outside its proof under {' and '.join(outside)}. Check the result with compare."
        )
        warnings.warn(message, NashgridWarning, stacklevel=2)
    tol = algorithm.default_tol if tol is None else tol
    max_rounds = algorithm.default_max_rounds if max_rounds is None else int(max_rounds)

    began, world = time.perf_counter(), World(len(compiled.agents))
    observer = Observer(algorithm, setup, tol, target)
    with np.errstate(all="ignore"):
        engine = (
            PoissonEngine(algorithm, setup) if algorithm.asynchronous else Engine(algorithm, setup, [world])
        )
        ending = _iterate(engine, world, observer, max_rounds, lambda *now: progress and progress(*now, tol))
        outcome = world.broadcast(_outcome(engine, world, observer, setup))
    return Run(
        game,
        compiled,
        source,
        **outcome,
        method=name,
        converged=ending.converged,
        reason=ending.reason,
        seconds=time.perf_counter() - began,
        seed=int(seed),
        settings=_settings(algorithm) | {"tol": tol, "max_rounds": max_rounds},
        accuracy=algorithm.accuracy,
        graph=[
            (compiled.agents[a], compiled.agents[b])
            for b, a in zip(*setup.topology.union().nonzero(), strict=True)
        ],
    )


def _iterate(
    engine: Engine, world: World, observer: Observer, max_rounds: int, report: Callable[[int, float], object]
) -> Ending:
    try:
        engine.start()
        while True:
            views = [engine.algorithm.observe(part.state, part.agents) for part in engine.parts]
            counts = [(part.transport.floats_sent, part.transport.messages) for part in engine.parts]
            ending, until = None, 0
            if seen := world.gather((views, counts)):
                floats, messages = np.sum([count for _, counts in seen for count in counts], axis=0).tolist()
                counters = {"floats_sent": floats, "messages": messages, "time": engine.time}
                ending = observer.look(engine.rounds, [view for views, _ in seen for view in views], counters)
                report(engine.rounds, observer.records[-1]["residual"])
                if ending is None and engine.rounds >= max_rounds:
                    shortfall = f"The run reached max_rounds = {max_rounds}, with {observer.shortfall()}."
                    ending = Ending(False, f"{shortfall} Allow more rounds, or try another method.")
                until = min(observer.next_round(engine.rounds), max_rounds)
            ending, until = world.broadcast((ending, until))
            if ending:
                return ending
            while engine.rounds < until:
                engine.advance()
    except Halt as halt:
        return Ending(False, str(halt))
    except SolveError as error:
        if engine.rounds == 0:
            raise
        return Ending(False, f"The run probably diverged. {error} {engine.algorithm.advice}")
    except KeyboardInterrupt:
        return Ending(False, f"The run was interrupted in round {engine.rounds + 1}.")


def _outcome(engine: Engine, world: World, observer: Observer, setup: Setup) -> dict[str, Any] | None:
    """The run's results as last observed, on rank 0."""
    parts, game = [part for part in engine.parts if part.state is not None], setup.game
    gathered = world.gather([engine.algorithm.summarize(part.state, part.agents) for part in parts])
    if not gathered:
        return None
    summaries, multipliers = [summary for own in gathered for summary in own], observer.multipliers
    if summaries:
        rows, values = (
            np.concatenate([getattr(s, name) for s in summaries]) for name in ("rows", "multipliers")
        )
        multipliers = np.where(np.isnan(multipliers), pooled(rows, values, len(multipliers))[0], multipliers)
    view, shared, by_agent = observer.view, np.flatnonzero(game.holder == SHARED), None
    if (on_shared := game.holder[view.rows] == SHARED).any():
        by_agent = np.full((len(game.agents), len(shared)), np.nan)
        by_agent[view.holders[on_shared], np.searchsorted(shared, view.rows[on_shared])] = view.multipliers[
            on_shared
        ]
    latest = observer.records[-1] if observer.records else {}
    return {
        "point": observer.point,
        "multipliers": multipliers,
        "agent_multipliers": by_agent,
        "rounds": int(latest.get("round", 0)),
        "floats_sent": int(latest.get("floats_sent", 0)),
        "messages": int(latest.get("messages", 0)),
        "simulated_time": float(latest.get("time", 0.0)),
        "disagreement": float(latest.get("disagreement", np.nan)),
        "history": observer.history(),
        "details": {name: value for summary in summaries for name, value in summary.details.items()},
    }


def _start_point(start: Any, compiled: CompiledGame, source: Source) -> Floats:
    point = np.full(compiled.width, np.nan)
    point[compiled.variable_columns] = values_of(start, source, partial=True)[0]
    point[compiled.splits] = compiled.complete(point)[compiled.splits]
    return point


def _check_arguments(method: Any, tol: Any, max_rounds: Any, seed: Any) -> None:
    if tol is not None and not (isinstance(tol, Real) and 0 <= float(tol) < np.inf):
        raise ModelError(f"tol must be a number that is not negative, not {tol!r}.")
    if max_rounds is not None and not (
        isinstance(max_rounds, Real) and float(max_rounds) >= 0 and max_rounds % 1 == 0
    ):
        raise ModelError(f"max_rounds must be a whole number that is not negative, not {max_rounds!r}.")
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise ModelError(f"seed must be a whole number that is not negative, not {seed!r}.")
    if isinstance(method, type) or not isinstance(method, str | Algorithm):
        raise ModelError(
            f"method must be a name or an instance of nashgrid.distributed.Algorithm, not {method!r}."
        )


def _settings(algorithm: Algorithm) -> dict[str, Any]:
    names = [field.name for field in fields(algorithm)] if is_dataclass(algorithm) else vars(algorithm)
    return {name: _plain(getattr(algorithm, name)) for name in names if not name.startswith("_")}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__name__", type(value).__name__)
