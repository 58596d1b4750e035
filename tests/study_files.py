"""A small microgrid study, to be written out with one file changed."""

import pytest

from nashgrid.datasets import load_study
from nashgrid.errors import DataError

SETTINGS = 'format = 1\nkind = "microgrids"\n[market]\nprice_slope = 0.01\n'
GENERATORS = (
    "name,microgrid,min_power,max_power,quadratic_cost,linear_cost\n"
    "Café,Süd,0,1280.5,0.02,2\n"
    "gas,Nord,5,80,0.0175,1.125\n"
)
FILES = {
    "study.toml": SETTINGS,
    "microgrids.csv": "name\nSüd\nNord\n",
    "generators.csv": GENERATORS,
    "demand.csv": "time,Süd,Nord\n00:00,1200.5,30\n01:00,950,31\n02:00,1100,28\n",
}


def write_files(folder, **changed):
    """`generators=...` replaces generators.csv, with text, bytes or, for None, nothing."""
    names = {key: "study.toml" if key == "study" else f"{key}.csv" for key in changed}
    folder.mkdir(exist_ok=True)
    for name, content in (FILES | {names[key]: content for key, content in changed.items()}).items():
        if content is not None:
            (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def faults_of(case, overrides=None):
    with pytest.raises(DataError) as raised:
        load_study(case, overrides)
    return str(raised.value)
