"""Adapts tracking ADMM's penalties and proximal weight to how the run moves, by counted reductions."""

from dataclasses import dataclass, replace

import numpy as np

from nashgrid.distributed.tracked import Kind
from nashgrid.distributed.trackers import Trackers
from nashgrid.game.arrays import Floats

P = dict(from_=0.75, ahead=1, k=1.5, ks=1.5, step=3.0, power=0.5, grow=0.15, up=0.9, first=10, span=1e4, low=1e4, debug=0, down=1.5,
         straight=0.8, net=0.5, pnet=0.0, quiet=0.001, boom=1.5, wait=3.0, floor=1e-2)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Tuning:
    gains: Floats
    caution: float
    least_caution: float
    began: int
    due: int
    energy: Floats
    paths: Floats
    drift: Floats
    moved: Floats


def first_tuning(agents: Trackers, penalty: float, proximal: float) -> Tuning:
    gains = _capped(agents.first_gains * np.where(agents.kinds <= Kind.SUM, penalty, 1.0), agents)
    return _epoch(agents, gains, proximal, 0.0, 0)


def _capped(gains: Floats, agents: Trackers) -> Floats:
    return np.minimum(gains, 1 / agents.elasticity.clip(1e-300))


def _epoch(agents: Trackers, gains: Floats, caution: float, least: float, now: int) -> Tuning:
    half = int(max(P["first"], P["wait"] * agents.slowness, P["grow"] * now) / 2)
    on_slots = np.zeros((2, len(gains)))
    return Tuning(
        gains,
        caution,
        least,
        now,
        now + 2 * half,
        np.zeros((2, agents._count)),
        on_slots,
        on_slots,
        np.zeros(len(agents.columns)),
    )


def adapted(tuning, agents, transport, decisions, estimates, moved, estimate_moved, share_moved):
    now, gains = transport.step, tuning.gains
    length = tuning.due - tuning.began
    is_late = now > tuning.began + length // 2
    size = len(moved)
    padded = np.r_[moved, np.zeros(agents.hessian.shape[0] - size)]
    primal = moved * (agents.hessian @ padded)[:size]
    felt = (agents.kinds <= Kind.SUM) * agents.ratios / gains
    energy = tuning.energy.copy()
    energy[int(is_late)] += agents.per_agent(primal, felt * estimate_moved**2)
    moves = np.stack([estimate_moved, share_moved])
    tuning = replace(
        tuning,
        energy=energy,
        paths=tuning.paths + moves**2,
        drift=tuning.drift + moves,
        moved=tuning.moved + moved,
    )
    if now < tuning.due:
        return tuning
    padded[:size] = tuning.moved
    net = agents.per_agent(tuning.moved * (agents.hessian @ padded)[:size], felt * tuning.drift[0] ** 2)
    scale = agents.per_agent(agents.typical * decisions**2, felt * estimates**2)
    early, late, net, scale = transport.total(np.column_stack([*energy, net, scale]))
    caution, least = tuning.caution, tuning.least_caution
    if late > 1e-24 * scale:
        ratio, straight = late / max(early, 1e-300), net / (length * (early + late))
        if (ratio > P["up"] and straight < P["straight"]) or ratio > P["boom"]:
            caution = least = 2 * caution
        elif ratio > 0.3 and straight > P["straight"]:
            least *= 0.9
            caution = max(caution / P["down"], least, P["floor"])
        a = np.array([[P["net"]], [P["pnet"]]]) * (agents.kinds == 0)
        both = (
            (a * tuning.drift**2 / length + (1 - a) * tuning.paths)
            * agents.ratios
            * np.stack([1 / gains, gains])
        )
        dual, primal = agents.slots.totals(both.T).T
        noise = P["quiet"] * (early + late) / len(agents.slots._place) + 1e-26 * scale
        k = np.where(agents.kinds == Kind.SUM, P["ks"], P["k"]) ** 2 * agents.gaps
        factor = ((k * dual + k * noise) / (primal + k * noise)) ** (P["power"] / 2)
        factor = np.where((agents.kinds <= Kind.SUM) & (dual > 0), factor.clip(1 / P["step"], P["step"]), 1.0)
        low = np.where(agents.kinds == Kind.SUM, P["low"], P["span"])
        gains = _capped(
            (gains * factor).clip(agents.first_gains / low, agents.first_gains * P["span"]), agents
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
