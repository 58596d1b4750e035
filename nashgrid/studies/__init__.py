"""Runs a case end to end: comparison, plots, report, sweep and the command line."""

from importlib import import_module
from typing import Any

# Names load on first use, so that `nashgrid --help` pulls in no solver or plotting library.
_HOMES = {
    "findings": ["Findings", "run_case"],
    "plots": ["plot_convergence", "plot_costs", "plot_decisions"],
    "microgrid_plots": ["plot_dispatch", "plot_price"],
    "feeder_plots": ["plot_voltages"],
    "robot_plots": ["plot_paths"],
    "sun_series": ["SunSeries", "follow_sun"],
    "network_plot": ["plot_network"],
    "sweeping": ["sweep"],
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name in _HOME_OF:
        return getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
