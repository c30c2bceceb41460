"""Puts a scenario into a mosaik world: its simulators, their connections and their schedules."""
