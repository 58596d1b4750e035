"""Small cases for the command line, and ways to call it."""

import json
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from nashgrid.studies.cli import main

# Two Cournot firms behind a line. Where it binds they sell (limit + 2) / 2 and (limit - 2) / 2, and its shadow
# price is intercept - 3 - 1.5 * limit. As written: 5 and 3 at the price 12, for profits of 50 and 24.
DUOPOLY = '''"""Two firms behind one line."""
import pyomo.environ as pyo
import nashgrid as ng

FIRMS = {"north": 2, "south": 4}
m = pyo.ConcreteModel()
m.intercept = pyo.Param(initialize=20, mutable=True)
m.limit = pyo.Param(initialize=8, mutable=True)
m.rigid = pyo.Param(initialize=1)
m.q = pyo.Var(list(FIRMS), bounds=(0, None))
m.price = pyo.Expression(expr=m.intercept - sum(m.q.values()))
m.line = pyo.Constraint(expr=sum(m.q.values()) <= m.limit)
game = ng.Game(m)
for firm, cost in FIRMS.items():
    game.add_player(firm, variables=[m.q[firm]], maximize=(m.price - cost) * m.q[firm])
game.add_shared(m.line)
'''
COMMAND = [sys.executable, "-m", "nashgrid"]
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")


@dataclass
class Reply:
    status: int
    out: str
    err: str

    @property
    def json(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return json.loads(self.out, parse_constant=refuse)


def write_case(folder, text=DUOPOLY, name="duopoly.py"):
    folder.mkdir(exist_ok=True)
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def call(capture, *words):
    status = main([str(word) for word in words])
    return Reply(status, *capture.readouterr())


def call_process(*words, launcher=()):
    done = subprocess.run([*launcher, *COMMAND, *map(str, words)], capture_output=True, text=True, timeout=240)
    return Reply(done.returncode, done.stdout, done.stderr)
