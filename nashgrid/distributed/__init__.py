"""Networks, transports, one driver, and one file for each algorithm."""

from nashgrid.distributed.adagnes import Adagnes
from nashgrid.distributed.agents import Agents
from nashgrid.distributed.algorithm import Algorithm
from nashgrid.distributed.barrier import Barrier
from nashgrid.distributed.driver import seek
from nashgrid.distributed.feedback import Feedback
from nashgrid.distributed.fit import diagnose
from nashgrid.distributed.forward_backward import ForwardBackward
from nashgrid.distributed.gradient_play import GradientPlay
from nashgrid.distributed.gradient_tracking import GradientTracking
from nashgrid.distributed.network import Network
from nashgrid.distributed.penalty import Penalty
from nashgrid.distributed.push_pull import PushPull
from nashgrid.distributed.sydney import Sydney
from nashgrid.distributed.tracking_admm import TrackingADMM
from nashgrid.distributed.transport import Transport

__all__ = [
    "Adagnes",
    "Agents",
    "Algorithm",
    "Barrier",
    "Feedback",
    "ForwardBackward",
    "GradientPlay",
    "GradientTracking",
    "Network",
    "Penalty",
    "PushPull",
    "Sydney",
    "TrackingADMM",
    "Transport",
    "diagnose",
    "seek",
]
