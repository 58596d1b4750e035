"""Adapts tracking ADMM's penalties and proximal weight to how the run moves, by counted reductions."""

from dataclasses import dataclass, replace

import numpy as np

from nashgrid.distributed.tracked import Kind
from nashgrid.distributed.trackers import Trackers
from nashgrid.distributed.transport import Transport
from nashgrid.game.arrays import Floats

P = dict(k=2.0, step=3.0, power=0.5, grow=0.15, up=0.9, first=10, span=1e4, debug=0, down=1.5, straight=0.8)


@dataclass(frozen=True, eq=False)
class Tuning:
    gains: Floats
    caution: float
    least_caution: float
    began: int
    due: int
    # Sums of squares since the epoch began
    decision_moves: Floats
    estimate_moves: Floats
    share_moves: Floats
    drift: Floats
    early: float


def first_tuning(agents: Trackers, penalty: float, proximal: float) -> Tuning:
    gains = _capped(agents.first_gains * np.where(agents.kinds <= Kind.SUM, penalty, 1.0), agents)
    return _epoch(agents, gains, proximal, 0.0, 0)


def _capped(gains: Floats, agents: Trackers) -> Floats:
    return np.minimum(gains, 1 / agents.elasticity.clip(1e-300))


def _epoch(agents: Trackers, gains: Floats, caution: float, least: float, now: int) -> Tuning:
    half = int(max(P["first"], 3 * agents.slowness, P["grow"] * now) / 2)
    on_decisions, on_slots = np.zeros(len(agents.columns)), np.zeros(len(gains))
    return Tuning(
        gains,
        caution,
        least,
        now,
        now + 2 * half,
        np.zeros((2, agents._count)),
        on_slots,
        on_slots,
        on_decisions,
        0.0,
    )


def adapted(tuning, agents, transport, decisions, estimates, moved, estimate_moved, share_moved):
    now, gains = transport.step, tuning.gains
    length = tuning.due - tuning.began
    is_late = now > tuning.began + length // 2
    size = len(moved)
    padded = np.r_[moved, np.zeros(agents.hessian.shape[0] - size)]
    primal = moved * (agents.hessian @ padded)[:size]
    felt = (agents.kinds <= Kind.SUM) * agents.ratios / gains
    energy = tuning.decision_moves.copy()
    energy[int(is_late)] += agents.per_agent(primal, felt * estimate_moved**2)
    tuning = replace(
        tuning,
        decision_moves=energy,
        estimate_moves=tuning.estimate_moves + is_late * estimate_moved**2,
        share_moves=tuning.share_moves + is_late * share_moved**2,
        drift=(tuning.drift[0] + moved, tuning.drift[1] + estimate_moved)
        if now > tuning.began + 1
        else (moved, estimate_moved),
    )
    if now < tuning.due:
        return tuning
    padded[:size] = tuning.drift[0]
    net = agents.per_agent(tuning.drift[0] * (agents.hessian @ padded)[:size], felt * tuning.drift[1] ** 2)
    scale = agents.per_agent(agents.typical * decisions**2, felt * estimates**2)
    early, late, net, scale = transport.total(np.column_stack([*energy, net, scale]))
    caution, least = tuning.caution, tuning.least_caution
    if late > 1e-24 * scale:
        ratio, straight = late / max(early, 1e-300), net / (length * (early + late))
        if ratio > P["up"] and straight < P["straight"] or ratio > 1.5:
            caution = least = 2 * caution
        elif ratio > 0.3 and straight > P["straight"]:
            least *= 0.9
            caution = max(caution / P["down"], least, 1e-2)
        dual, primal = agents.slots.totals(
            np.column_stack(
                [tuning.estimate_moves * agents.ratios / gains, tuning.share_moves * agents.ratios * gains]
            )
        ).T
        noise = 1e-6 * late / max(len(gains), 1) * 0 + 1e-26 * scale
        factor = (P["k"] ** 2 * agents.gaps * (dual + noise) / (primal + noise)) ** (P["power"] / 2)
        factor = np.where(
            (agents.kinds <= Kind.SUM) & (dual > noise), factor.clip(1 / P["step"], P["step"]), 1.0
        )
        gains = _capped(
            (gains * factor).clip(agents.first_gains / P["span"], agents.first_gains * P["span"]), agents
        )
        if P["debug"]:
            r = gains / agents.first_gains
            print(
                now,
                f"E {late / scale:.1e} ratio {ratio:.2f} straight {straight:.2f} caution {caution:.2f}",
                *[
                    np.quantile(r[agents.kinds == k], [0, 0.5, 1]).round(3)
                    for k in (0, 1)
                    if (agents.kinds == k).any()
                ],
            )
    return _epoch(agents, gains, caution, least, now)
