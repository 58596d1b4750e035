"""A study of two robots that seek their targets and stay in radio range."""

from nashgrid.datasets.faults import Faults
from nashgrid.datasets.schema import Column, Kind, Section, Settings, Table, Tables, setting
from nashgrid.game import Game
from nashgrid.models.robots import Side, robots_game


class Swarm(Section):
    radio_range: float = setting(4.0, "The distance at which the robots lose contact.", "m", gt=0)
    separation: float = setting(0.0, "By how much x + y of one robot must exceed the other's.", "m", ge=0)
    ahead: Side = setting("first", "Which robot that is: first, second, or relaxed (the paper's relaxation).")
    arena: float = setting(10.0, "The largest size of a coordinate.", "m", gt=0)


class RobotSettings(Settings):
    swarm: Swarm = Swarm()


ROBOTS = Table(
    "robots",
    "The two players.",
    (
        Column("name", "The robot's name.", type="text", unique=True),
        Column("target_x", "Where it wants to be.", "m"),
        Column("target_y", "Where it wants to be.", "m"),
        Column("bias", "What its sensor adds to the squared distance.", "m^2", default=0.0),
    ),
)


def _check(settings: RobotSettings, tables: Tables, faults: Faults) -> None:
    if len(robots := tables["robots"]) != 2:
        faults.add("robots", f"the game has two robots, not {len(robots)}.")
    swarm = settings.swarm
    closest = 0.0 if swarm.ahead == "relaxed" else swarm.separation**2 / 2
    for row in robots.index[robots["bias"] + closest >= swarm.radio_range**2]:
        faults.add("robots", "with this bias and swarm.separation, the robot is never in radio range.", row, "bias")


def _build(settings: RobotSettings, tables: Tables) -> Game:
    robots = tables["robots"].set_index("name")
    targets = {name: (robot["target_x"], robot["target_y"]) for name, robot in robots.iterrows()}
    return robots_game(targets, bias=robots["bias"].to_dict(), **settings.swarm.model_dump())


KIND = Kind(
    "Two robots that seek their targets within radio range.",
    RobotSettings,
    (ROBOTS,),
    build=_build,
    check=_check,
    agents=lambda tables: list(tables["robots"]["name"]),
)
