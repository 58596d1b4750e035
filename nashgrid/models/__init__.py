"""The built-in models. Each is plain Pyomo, declared as a game just as a user's model would be."""

from nashgrid.models.feeder import feeder_game
from nashgrid.models.microgrids import Microgrid, microgrid_game
from nashgrid.models.robots import robots_game
from nashgrid.models.tasks import Output, Task, Worker, task_game
from nashgrid.models.units import Battery, Generator, Market

__all__ = [
    "Battery",
    "Generator",
    "Market",
    "Microgrid",
    "Output",
    "Task",
    "Worker",
    "feeder_game",
    "microgrid_game",
    "robots_game",
    "task_game",
]
