"""Tracking ADMM: each agent holds its own variables, and estimates of the sums that tie it to others."""

from dataclasses import dataclass, replace

import numpy as np

from nashgrid.distributed.adaptation import P, Tuning, adapted, first_tuning
from nashgrid.distributed.algorithm import Algorithm, Feature, Needs, require_positive
from nashgrid.distributed.conditions import Condition
from nashgrid.distributed.setup import Setup
from nashgrid.distributed.trackers import Trackers
from nashgrid.distributed.transport import Transport
from nashgrid.distributed.views import Summary, View
from nashgrid.game.arrays import Floats


@dataclass(frozen=True, eq=False)
class State:
    decisions: Floats
    normals: Floats
    estimates: Floats
    mismatch: Floats
    slacks: Floats
    shares: Floats
    gaps: Floats
    tuning: Tuning


@dataclass(frozen=True)
class TrackingADMM(Algorithm):
    """After Falsone, Notarnicola, Notarstefano and Prandini."""

    penalty: float = 1.0
    proximal: float = 1.0
    adapt: bool = True
    mix_mismatch: bool = False

    name = "tracking-admm"
    needs = Needs(
        frozenset(
            {
                Feature.COMPETITION,
                Feature.TAKERS,
                Feature.CLUSTER_CONSTRAINTS,
                Feature.SHARED,
                Feature.WEIGHTS,
                Feature.MARKETS,
            }
        ),
        tolerates=frozenset({Condition.SWITCHING, Condition.LOSS}),
    )
    advice = "Try a larger proximal weight."

    def __post_init__(self) -> None:
        require_positive(self, "penalty", "proximal")

    def floats_held(self, setup: Setup) -> int:
        return 0

    def prepare(self, setup: Setup, transport: Transport) -> Trackers:
        return Trackers(setup, transport, by_degree=not self.mix_mismatch)

    def init(self, agents: Trackers, transport: Transport) -> State:
        shares, zeros = agents.shares @ agents.start + agents.offsets, np.zeros(len(agents.slots))
        tuning = first_tuning(agents, self.penalty, self.proximal)
        return State(
            agents.start, np.full(len(agents.rows), np.nan), zeros, shares, zeros, shares, zeros, tuning
        )

    def step(self, state: State, agents: Trackers, transport: Transport) -> State:
        gains = state.tuning.gains
        agents.tune(gains, state.tuning.caution)
        if self.mix_mismatch:
            mixed, mismatch = agents.slots.mix(np.column_stack([state.estimates, state.mismatch])).T
        else:
            mixed = agents.slots.mix(state.estimates)
            mismatch = state.mismatch + (mixed - state.estimates) * (1 / gains - agents.elasticity)

        fixed = agents.offsets + agents.echoes @ mixed
        base = mixed + gains * (mismatch - state.slacks - state.shares + fixed)
        ahead = (
            np.clip(state.tuning.caution - P["from_"], 0, 1)
            * P["ahead"]
            * agents.hops
            * (mixed - state.estimates)
        )
        decisions, normals = agents.respond(
            state.decisions, base + gains * (agents.shares @ state.decisions) + ahead
        )

        own = agents.shares @ decisions
        trials = base + gains * own
        estimates = trials.clip(agents.lower, agents.upper)
        mismatch = (estimates - mixed) * (1 / gains - agents.elasticity)
        slacks = (estimates - trials) / gains
        new = State(
            decisions,
            normals,
            estimates,
            mismatch,
            slacks,
            own + fixed,
            mixed - state.estimates,
            state.tuning,
        )
        if not self.adapt:
            return new
        moves = decisions - state.decisions, estimates - state.estimates, new.shares - state.shares
        return replace(new, tuning=adapted(state.tuning, agents, transport, decisions, estimates, *moves))

    def observe(self, state: State, agents: Trackers) -> View:
        return agents.view(state.decisions, state.estimates, state.gaps)

    def summarize(self, state: State, agents: Trackers) -> Summary:
        return Summary(agents.rows, state.normals, {"proximal": state.tuning.caution})
