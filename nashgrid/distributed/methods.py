"""The built-in methods by name, in the order in which `seek` prefers them."""

from difflib import get_close_matches
from importlib import import_module

from nashgrid.distributed.algorithm import Algorithm
from nashgrid.errors import ModelError

CLASSES = {
    "feedback": "Feedback",
    "tracking-admm": "TrackingADMM",
    "sydney": "Sydney",
    "adagnes": "Adagnes",
    "forward-backward": "ForwardBackward",
    "penalty": "Penalty",
    "barrier": "Barrier",
    "gradient-tracking": "GradientTracking",
    "push-pull": "PushPull",
    "gradient-play": "GradientPlay",
}


def method_named(name: str) -> Algorithm:
    if name not in CLASSES:
        nearest = "".join(f" Did you mean '{match}'?" for match in get_close_matches(name, CLASSES, 1))
        raise ModelError(f"There is no method '{name}'.{nearest} The methods are auto, {', '.join(CLASSES)}.")
    return getattr(import_module(f"nashgrid.distributed.{name.replace('-', '_')}"), CLASSES[name])()
