"""Eighteen inverters hold a feeder's voltage through four hours of passing clouds, from measurements alone.

The sun is the one-minute output of NREL's SERF East array, as shipped with pvanalytics, interpolated to seconds.
Give a number of minutes as the argument for a shorter run.
"""

import sys

from nashgrid.studies import follow_sun

if __name__ == "__main__":
    series = follow_sun("feeder-37", minutes=float(sys.argv[1]) if len(sys.argv) > 1 else None)
    print(series.course.max().to_string())
    series.figure().savefig("feeder_four_hours.png", dpi=150)
