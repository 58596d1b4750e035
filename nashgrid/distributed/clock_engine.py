"""Real asynchrony under MPI: each rank activates its agents as fast as it can, from whatever has arrived."""

import pickle
import time
from collections import defaultdict, deque
from collections.abc import Callable
from typing import Any

import numpy as np

from nashgrid.distributed.algorithm import Algorithm
from nashgrid.distributed.engines import BufferRoute, Buffers, Engine, LoneAgent, Report
from nashgrid.distributed.rank_world import RankWorld
from nashgrid.distributed.setup import Setup
from nashgrid.distributed.world import Route
from nashgrid.game.arrays import Floats, Ints

# With this many messages on their way to a rank, newer values wait and replace each other.
WINDOW = 16
NAP = 2e-4


class _Updates:
    """Keeps this rank's copy of the buffers and the other ranks' copies in touch, and measures how stale it is."""

    def __init__(self, world: RankWorld, buffers: Buffers) -> None:
        self.world, self._post, self._tables = world, world.post, buffers.past
        self._tag = world.tag("buffers")
        # For each rank: the slots that it lacks, by link and writer, and when each writer first changed any.
        self._owed: dict[int, dict[tuple[str, int], Ints]] = defaultdict(dict)
        self._since: dict[int, dict[int, float]] = defaultdict(dict)
        self._flying: dict[int, deque[Any]] = defaultdict(deque)
        # For each agent held here, the agents of other ranks that it reads.
        self.remote: dict[int, set[int]] = defaultdict(set)
        # For each of those, the times of the activations that have used its present values.
        self._reads: dict[int, list[float]] = defaultdict(list)
        self.reads, self.total_lateness, self.most_lateness = 0, 0.0, 0.0

    def owe(self, target: int, name: str, agent: int, slots: Ints) -> None:
        self._owed[target][name, agent] = slots
        self._since[target].setdefault(agent, time.time())

    def note_reads(self, agent: int) -> None:
        now = time.time()
        self.reads += len(self.remote[agent])
        for writer in self.remote[agent]:
            self._reads[writer].append(now)

    def send(self, window: float = WINDOW) -> None:
        """All that an activation wrote travels in one message, so a reader never sees half of it."""
        tables = self._tables
        for target in list(self._owed):
            flying = self._flying[target]
            while flying and flying[0].Test():
                flying.popleft()
            if len(flying) < window:
                owed = self._owed.pop(target).items()
                rows = [
                    (name, tables[name].shape, slots, tables[name][0, slots]) for (name, _), slots in owed
                ]
                message = pickle.dumps((rows, self._since.pop(target)), pickle.HIGHEST_PROTOCOL)
                flying.append(self._post.send(target, self._tag, message, confirmed=True))

    def receive(self) -> None:
        self._post.collect()
        self._post.check()
        for _, (rows, since) in self._post.arrived(self._tag):
            for name, shape, slots, values in rows:
                if name not in self._tables:
                    self._tables[name] = np.zeros(shape)
                self._tables[name][0, slots] = values
            for writer, changed in since.items():
                lateness = [read - changed for read in self._reads.pop(writer, ()) if read > changed]
                self.total_lateness += sum(lateness)
                self.most_lateness = max([self.most_lateness, *lateness])

    def settle(self) -> None:
        """Wait until every rank's copy is up to date."""
        self.send(np.inf)
        self._post.finish([request for flying in self._flying.values() for request in flying])
        self.world.broadcast(self.world.gather(None))
        self.receive()


class _SharedRoute(BufferRoute):
    targets: list[tuple[int, Ints]]
    agent: int
    updates: _Updates

    def send(self, values: Floats) -> None:
        super().send(values)
        for target, slots in self.targets:
            self.updates.owe(target, self._name, self.agent, slots)


class _RankedAgent(LoneAgent):
    def __init__(self, buffers: Buffers, agent: int, updates: _Updates) -> None:
        super().__init__(buffers, agent)
        self._updates = updates

    def route(self, name: str, owners: Ints, slots: Ints, receivers: Ints) -> Route:
        agent, world = int(self.held[0]), self._updates.world
        needed, written = slots[receivers == agent], owners[slots] == agent
        route = _SharedRoute(self._buffers, name, owners, agent, needed)
        readers = world.rank_of[receivers[written]]
        route.agent, route.updates = agent, self._updates
        route.targets = [
            (target, np.unique(slots[written][readers == target]))
            for target in np.setdiff1d(readers, world.rank).tolist()
        ]
        self._updates.remote[agent].update(np.setdiff1d(owners[needed], world.held).tolist())
        return route


class ClockEngine(Engine):
    """No agent waits for another. Ranks stop together only for a checkpoint, near `max_rounds`, and at the end.

    A rank picks its agents in proportion to their rates. One whose rates add up to less than another's rests
    for a matching part of its time.
    """

    def __init__(self, algorithm: Algorithm, setup: Setup, world: RankWorld) -> None:
        self._world, rates = world, setup.topology.rates
        buffers = Buffers(len(rates), 0)
        self._updates = _Updates(world, buffers)
        self._orders, self._reports = world.tag("orders"), world.tag("reports")
        super().__init__(algorithm, setup, [_RankedAgent(buffers, a, self._updates) for a in world.held])
        totals = np.bincount(world.rank_of, rates)
        self._shares, self._rest = totals / totals.sum(), totals.max() / totals[world.rank] - 1
        self._chances = np.cumsum(rates[world.held])[:-1] / totals[world.rank]
        self._random, self._rate = np.random.default_rng([setup.seed, world.rank]), rates.sum()
        self._names, self._agents = [setup.game.agents[agent] for agent in world.held], len(rates)
        # Of all agents together, as of the last stop; and the part of them made by this engine, in how long.
        self._total, self._made, self._seconds = 0, 0, 0.0
        self._activations = [0] * len(self.parts)

    def start(self) -> None:
        super().start()
        self._updates.settle()

    def clock(self) -> dict[str, Any]:
        return super().clock() | {"activations": self._total}

    def resume(self, clock: dict[str, Any]) -> None:
        super().resume(clock)
        self._total = clock["activations"]
        self._updates.settle()

    def run(
        self,
        max_rounds: int,
        look: Callable[[int, float, list[Report]], bool],
        wants_stop: Callable[[], bool],
    ) -> None:
        """Go on until a rank `wants_stop`, has used its share of the rounds, or rank 0's `look` returns True."""
        world, post, began = self._world, self._world.post, time.perf_counter()
        allowed = np.round(np.r_[0, np.cumsum(self._shares)] * float(max_rounds * self._agents - self._total))
        allowance, made, debt = np.diff(allowed)[world.rank], 0, 0.0
        # A rank reports once all its agents have acted, so that standing still cannot pass for convergence.
        idle, is_asked, has_asked_to_stop = set(range(len(self.parts))), True, False
        heard: dict[int, tuple[int, Report]] = {}
        while True:
            self._updates.receive()
            is_done = wants_stop() or 0 < allowance <= made
            if world.rank > 0:
                if "stop" in (orders := [order for _, order in post.arrived(self._orders)]):
                    break
                is_asked |= bool(orders)
                if (is_done and not has_asked_to_stop) or (is_asked and not idle):
                    post.send(0, self._reports, pickle.dumps(None if is_done else (made, self.report())))
                    idle, is_asked, has_asked_to_stop = set(range(len(self.parts))), False, is_done
            else:
                heard.update(post.arrived(self._reports))
                is_done |= None in heard.values()
                if not is_done and not idle and len(heard) == world.size - 1:
                    counts, reports = zip((made, self.report()), *map(heard.pop, sorted(heard)), strict=True)
                    total, idle = self._total + sum(counts), set(range(len(self.parts)))
                    is_done = look(total // self._agents, total / self._rate, list(reports))
                    self._order("report")
                if is_done:
                    self._order("stop")
                    break
            now = time.perf_counter()
            if made >= allowance or debt > NAP:
                time.sleep(NAP)
                debt -= time.perf_counter() - now
            else:
                idle.discard(self._activate(self._total + made / self._shares[world.rank]))
                made, debt = made + 1, debt + self._rest * (time.perf_counter() - now)
            self._updates.send()
        self._updates.settle()
        post.arrived(self._reports)
        everyone = world.broadcast(sum(world.gather(made)))
        self._total, self._made = self._total + everyone, self._made + everyone
        self._seconds += time.perf_counter() - began
        self.rounds, self.time = self._total // self._agents, self._total / self._rate

    def details(self) -> dict[str, Any]:
        updates = self._updates
        return {
            "activations": dict(zip(self._names, self._activations, strict=True)),
            "lateness": (updates.reads, updates.total_lateness, updates.most_lateness),
        }

    def combined(self, details: list[dict[str, Any]]) -> dict[str, Any]:
        """A read is stale by the time since its writer first changed the value, also told in activations."""
        reads, totals, mosts = zip(*(own["lateness"] for own in details), strict=True)
        mean, most, pace = sum(totals) / max(sum(reads), 1), max(mosts), self._made / (self._seconds or 1.0)
        return {
            "activations": {name: count for own in details for name, count in own["activations"].items()},
            "staleness": {"mean": mean * pace, "max": most * pace, "mean_seconds": mean, "max_seconds": most},
        }

    def _activate(self, elapsed: float) -> int:
        """`elapsed` estimates all agents' activations so far, which number the steps as in one process."""
        choice, offset = self._random.random(2)
        position = int(self._chances.searchsorted(choice))
        self._step(self.parts[position], 1 + int(elapsed + offset / self._shares[self._world.rank]))
        self._activations[position] += 1
        self._updates.note_reads(int(self._world.held[position]))
        return position

    def _order(self, order: str) -> None:
        for target in range(1, self._world.size):
            self._world.post.send(target, self._orders, pickle.dumps(order))
