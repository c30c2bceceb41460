"""380 V grids with protection, which `switched_reference` can integrate."""

import numpy as np
from grids import event, grid, line, load

FUSE = [[150, 5400], [900, 1], [3600, 0.004]]


def source(name="rectifier", bus="main", **more):
    filter_ = {"resistance": 0.05, "inductance": 2e-3, "capacitance": 4.7e-3}
    law = {"virtual_resistance": 0.4, "setpoint": 380.0, "gains": [-2.0, -2.0, -300.0]}
    return {"name": name, "bus": bus, **filter_, **law, **more}


def radial(events=(), feeder=(), cabinet=(), **simulation):
    """A source, and a cabinet behind a feeder. A load named "short" can fault its bus."""
    return grid(
        [source()],
        [
            load("lights", "main", conductance=0.02),
            load("cabinet", "end", **{"capacitance": 2e-3, "conductance": 0.03, **dict(cabinet)}),
            load("short", "end"),
        ],
        [line("feeder", "main", "end", **{"resistance": 0.1, "inductance": 1e-4, **dict(feeder)})],
        events,
        **{"duration": 0.3, "step": 0.1, **simulation},
    )


def short(time=0.05, siemens=20.0):
    return event(time, "short", conductance=siemens)


def random_protected(seed):
    """Two sources and three feeders, with a fault, a reclosing, a hot-plug and a pulsed load."""
    rng = np.random.default_rng([23, seed])

    def spread(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def maybe(probability, **keys):
        return keys if rng.random() < probability else {}

    def when(low, high):
        return round(rng.uniform(low, high), 5)

    def cable(name, first, second, **more):
        return line(name, first, second, spread(0.05, 0.3), spread(4e-5, 3e-4), **more)

    loads = [load("hall", "main", capacitance=spread(1e-3, 1e-2), conductance=0.02)]
    lines = [cable("tie", "spare", "main", **maybe(0.6, one_way=True))]
    for k in range(3):
        off = rng.uniform(280, 340)
        lock_out = {"off_voltage": off, "on_voltage": off + 20, "restart_delay": spread(0.01, 0.05)}
        loads.append(
            load(
                f"load{k}",
                f"bus{k}",
                capacitance=spread(1e-3, 5e-3),
                conductance=spread(0.005, 0.03),
                power=spread(500, 3000),
                **maybe(0.7, **lock_out),
                **maybe(0.4, clamp_above=rng.uniform(385, 420), clamp_resistance=spread(0.01, 1)),
                **maybe(0.4, clamp_below=-rng.uniform(0, 1)),
            )
        )
        relay = {"trip_current": spread(150, 400), "trip_delay": spread(1e-5, 1e-3)}
        fuse = {"trip_curve": [[60, 2.0], [spread(120, 200), 0.02], [500, spread(1e-4, 1e-3)]]}
        keys = maybe(0.5, **relay) or fuse
        keys |= maybe(0.3, **fuse) | maybe(0.6, clamp_voltage=spread(550, 900))
        keys |= maybe(0.8, precharge_resistance=spread(1, 4)) | maybe(0.2, one_way=True)
        lines.append(cable(f"feeder{k}", "main", f"bus{k}", closed=k != 2, **keys))
    loads.append(load("short", "bus0"))
    pulse = {"every": when(0.05, 0.1), "until": 0.3, **maybe(0.7, ramp=spread(1e-3, 0.04))}
    events = [
        event(when(0.01, 0.05), "feeder2", closed=True),
        event(when(0.1, 0.15), "short", conductance=spread(3, 20), **maybe(0.3, ramp=0.01)),
        event(0.2, "short", conductance=0.0),
        event(when(0.21, 0.25), "feeder0", closed=True),
        event(0.02, "load1", power=spread(4e3, 1e4), **pulse),
        event(0.045, "load1", power=500.0, **pulse),
        event(when(0, 0.3), "second", setpoint=rng.uniform(360, 395), ramp=spread(0.01, 0.1)),
        event(when(0.3, 0.35), "feeder1", closed=False),
    ]
    sources = [source(), source("second", "spare", setpoint=rng.uniform(370, 385))]
    return grid(sources, loads, lines, events, duration=0.4, step=0.1)
