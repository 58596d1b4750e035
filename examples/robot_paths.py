"""Two robots find their equilibrium with a fixed Jacobian, and with one that they estimate on the way."""

import nashgrid as ng
from nashgrid.studies import plot_paths

game = ng.load_study("robots").game

if __name__ == "__main__":
    reference = ng.solve(game)
    print(reference.value(game.model.position).to_string())
    plot_paths(reference).savefig("robot_paths.png", dpi=150)
