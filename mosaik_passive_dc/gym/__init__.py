"""Gymnasium environments on any scenario. They need the extra "gym"."""

import importlib.util

if importlib.util.find_spec("gymnasium") is None:
    raise ImportError("This needs Gymnasium; run `pip install 'mosaik-passive-dc[gym]'`.")

from mosaik_passive_dc.gym.environments import GridEnv, GridVectorEnv

__all__ = ["GridEnv", "GridVectorEnv"]
