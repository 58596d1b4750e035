"""Feeders from pandapower networks, through pandapower's own conversion to MATPOWER's layout."""

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nashgrid.datasets.formats.case_tables import INVERTER_COLUMNS, FeederTables, feeder_tables
from nashgrid.errors import DataError, listing

_SUPPORTED = {
    "bus",
    "line",
    "trafo",
    "trafo3w",
    "impedance",
    "ext_grid",
    "load",
    "sgen",
    "shunt",
    "ward",
    "motor",
    "storage",
    "controller",
}


def read_network(path: Path) -> Any:
    import pandapower

    try:
        net = pandapower.from_json_string(path.read_text(encoding="utf-8-sig"), convert=True)
    except Exception as error:  # pandapower raises whatever its decoders meet.
        raise DataError(f"{path} is not a network saved by pandapower.to_json: {error}") from error
    if not isinstance(net, pandapower.pandapowerNet):
        raise DataError(f"{path} is not a network saved by pandapower.to_json.")
    return net


def network_tables(net: Any, source: str) -> FeederTables:
    from matpowercaseframes.constants import COLUMNS
    from pandapower.converter.pypower import to_ppc

    _require_supported(net, source)
    net = copy.deepcopy(net)
    sgen = net.sgen[net.sgen["in_service"] & net.sgen["bus"].map(net.bus["in_service"])]
    net.sgen["in_service"] = False
    try:
        converted = to_ppc(net, init="flat", mode="pf", check_connectivity=False)
    except Exception as error:
        raise DataError(f"{source}: pandapower cannot convert the network: {error}") from error
    if any(key.endswith("_asym") for key in converted):
        raise DataError(f"{source} has a transformer or impedance whose two ends differ; the feeder model has none.")

    number_of = net._pd2ppc_lookups["bus"]  # The only link from the network's buses to the converted ones.
    case = {"baseMVA": converted["baseMVA"]}
    for table, width in {"bus": 13, "branch": 11, "gen": 10}.items():
        case[table] = pd.DataFrame(converted[table][:, :width].real, columns=COLUMNS[table][:width])
    case["branch"]["BR_G"] = np.real(converted.get("branch_g", 0.0))
    names = {int(number): f"junction {number:g}" for number in case["bus"]["BUS_I"]}
    names |= {int(number_of[bus]): str(bus) for bus in reversed(net.bus.index[net.bus["in_service"]])}

    peak = sgen["p_mw"] * sgen["scaling"] * 1e3
    rating = (sgen["sn_mva"].astype(float) * 1e3).fillna(np.hypot(sgen["p_mw"], sgen["q_mvar"]) * 1e3)
    columns = [[f"sgen{k}" for k in sgen.index], [names[number_of[bus]] for bus in sgen["bus"]], rating, peak]
    inverters = pd.DataFrame(dict(zip(INVERTER_COLUMNS, map(list, columns), strict=True)))
    return replace(feeder_tables(case, source, names), inverters=inverters)


def _require_supported(net: Any, source: str) -> None:
    for element, table in net.items():
        if isinstance(table, pd.DataFrame) and "in_service" in table and element not in _SUPPORTED:
            active = table.index[table["in_service"].astype(bool)]
            if len(active):
                raise DataError(f"{source}: {element} {listing(active)} is in service, and the feeder model has none.")
    dependent = net.load.filter(regex="^const_[zi]").fillna(0).any(axis=1) & net.load["in_service"]
    if dependent.any():
        raise DataError(
            f"{source}: load {listing(net.load.index[dependent])} depends on voltage; the feeder's loads are constant."
        )
