"""An independent integration of a grid with protection: SciPy, restarted at each event.

Every bus has a capacitance, every line an inductance, and every DGU fixed gains and a bus of its
own. It shares no code with the package, and reads the tables in SI units.
"""

import math

import numpy as np
from scipy.integrate import solve_ivp


def seconds_on_curve(curve, amperes):
    currents, times = np.array(curve, dtype=float).T
    if amperes > currents[-1]:
        return times[-1] * (currents[-1] / amperes) ** 2
    return math.exp(np.interp(math.log(amperes), np.log(currents), np.log(times)))


class Reference:
    """The state is the bus voltages, the DGUs' (i, ζ), and the lines' (i, heat, energy)."""

    def __init__(self, tables, start):
        """`start` gives a column's first value."""
        self.dgus, self.loads, self.lines = (
            [dict(each) for each in tables[kind]] for kind in ("dgu", "load", "line")
        )
        self.buses = list(dict.fromkeys(each["bus"] for each in self.dgus + self.loads))
        self.farads = np.zeros(len(self.buses))
        for each in self.dgus + self.loads:
            each["at"] = self.buses.index(each["bus"])
            self.farads[each["at"]] += each.get("capacitance", 0)
        self.level = max(each.get("setpoint", 0) for each in self.dgus + tables["event"])
        self.duration = tables["simulation"]["duration"]
        x = [start(f"{bus}.V[V]") for bus in self.buses]
        for dgu in self.dgus:
            (k_i, k_v, k_zeta), i = dgu["gains"], start(f"{dgu['name']}.I_filter[A]")
            dgu["x"], u = len(x), start(f"{dgu['name']}.U[V]")
            x += [i, (u - k_i * i - k_v * x[dgu["at"]]) / k_zeta]
        for line in self.lines:
            line.update(x=len(x), state="closed" if line.get("closed", True) else "open")
            line["ends"] = self.buses.index(line["from_bus"]), self.buses.index(line["to_bus"])
            x += [start(f"{line['name']}.I[A]"), 0.0, 0.0]
            line["blocked"] = line.get("one_way") and x[-3] <= 0
        for load in self.loads:
            load["on"] = "off_voltage" not in load or start(f"{load['name']}.P[W]") != 0
        self.x, self.t = np.array(x), 0.0
        self.named = {each["name"]: each for each in self.dgus + self.loads + self.lines}
        self.events = sorted(self.repeats(tables["event"]), key=lambda event: event["time"])
        self.pieces, self.log = [], []

    def repeats(self, events):
        for event in events:
            time, last = event["time"], event.get("until", self.duration)
            yield event
            while "every" in event and (time := time + event["every"]) <= last + 1e-12:
                yield {**event, "time": time}

    def value(self, element, key, t):
        if ramp := element.get(("ramp", key)):
            return np.interp(t, *ramp)
        return element.get(key, 0.0)

    def across(self, line, x):
        return x[line["ends"][0]] - x[line["ends"][1]]

    def rates(self, t, x):
        dx, into = np.zeros(len(x)), np.zeros(len(self.buses))
        for load in self.loads:
            v, least = x[load["at"]], load.get("min_voltage", self.level / 2)
            G, I, P = (self.value(load, key, t) for key in ("conductance", "current", "power"))
            drawn = load["on"] * (G * v + (I + P / v if v > least else (I + P / least) * v / least))
            beyond = max(v - load.get("clamp_above", math.inf), 0)
            beyond += min(v - load.get("clamp_below", -math.inf), 0)
            into[load["at"]] -= drawn + beyond / load.get("clamp_resistance", 0.01)
        for line in self.lines:
            if line["state"] == "open" or line["blocked"]:
                continue
            k, ohms = line["x"], line["resistance"] + line.get("extra", 0)
            clamp = line["clamp_voltage"] * line["sign"] if line["state"] == "clearing" else 0
            dx[k] = (self.across(line, x) - ohms * x[k] - clamp) / line["inductance"]
            dx[k + 2] = clamp * x[k] + line.get("extra", 0) * x[k] ** 2
            if curve := line.get("trip_curve"):
                hot = line.get("hot")
                size = max(abs(x[k]), curve[0][0])
                dx[k + 1] = 1 / seconds_on_curve(curve, size) if hot else -1 / curve[0][1]
            into[line["ends"][0]] -= x[k]
            into[line["ends"][1]] += x[k]
        for dgu in self.dgus:
            into[dgu["at"]] += x[dgu["x"]] - dgu.get("conductance", 0) * x[dgu["at"]]
        dx[: len(into)] = into / self.farads
        for dgu in self.dgus:
            k, v = dgu["x"], x[dgu["at"]]
            i_out = x[k] - dgu.get("conductance", 0) * v - dgu["capacitance"] * dx[dgu["at"]]
            u = np.dot(dgu["gains"], [x[k], v, x[k + 1]])
            dx[k] = (u - v - dgu["resistance"] * x[k]) / dgu["inductance"]
            dx[k + 1] = v - self.value(dgu, "setpoint", t) + dgu["virtual_resistance"] * i_out
        return dx

    def note(self, element, action):
        self.log.append((element["name"], action, self.t))

    def open(self, line):
        current, line["due"] = self.x[line["x"]], None
        line.update(state="clearing", sign=np.sign(current), before=self.x[line["x"] + 2])
        if not ("clamp_voltage" in line and current):
            line["state"], self.x[line["x"]] = "open", 0.0

    def trip(self, line):
        self.note(line, "trip")
        self.open(line)
        if line["state"] == "open":
            self.note(line, "cleared")

    def guards(self):
        """Pairs of a function that rises through 0, and of what then happens."""
        for line in self.lines:
            yield from self.line_guards(line, line["x"])
        for load in (each for each in self.loads if "off_voltage" in each):
            yield self.load_guard(load, load["at"])

    def load_guard(self, load, k):
        def lock_out():
            load["on"] = False
            self.note(load, "off")

        def wait():
            load["due"] = self.t + load.get("restart_delay", 0)

        if load["on"]:
            return lambda x: load["off_voltage"] - x[k], lock_out
        if load.get("due") is None:
            return lambda x: x[k] - load["on_voltage"], wait
        return lambda x: load["on_voltage"] - 1e-9 - x[k], lambda: load.update(due=None)

    def line_guards(self, line, k):
        def cleared():
            line["state"], line["energy"], self.x[k] = "open", self.x[k + 2] - line["before"], 0.0
            self.note(line, "cleared")

        def bypass():
            line["extra"] = 0
            self.note(line, "bypass")

        def block():
            line["blocked"], self.x[k] = True, 0.0

        def heat():
            line["hot"], self.x[k + 1] = True, max(self.x[k + 1], 0.0)

        if line["state"] == "clearing":
            yield lambda x: -line["sign"] * x[k], cleared
        if line["state"] != "closed":
            return
        if line.get("extra"):
            gap = line.get("precharge_voltage", 0.05 * self.level)
            yield lambda x: gap - abs(self.across(line, x)), bypass
        if line["blocked"]:
            yield lambda x: self.across(line, x) - 1e-8, lambda: line.update(blocked=False)
        elif line.get("one_way"):
            yield lambda x: -x[k] - 1e-8, block
        if (most := line.get("trip_current")) and line.get("due") is None:
            delay = line.get("trip_delay", 0)
            yield lambda x: abs(x[k]) - most, lambda: line.update(due=self.t + delay)
        elif most:
            yield lambda x: most - 1e-7 - abs(x[k]), lambda: line.update(due=None)
        if (curve := line.get("trip_curve")) and line.get("hot"):
            yield lambda x: curve[0][0] - 1e-7 - abs(x[k]), lambda: line.update(hot=False)
            yield lambda x: x[k + 1] - 1, lambda: self.trip(line)
        elif curve:
            yield lambda x: abs(x[k]) - curve[0][0], heat

    def apply(self, event):
        element = self.named[event["target"]]
        for key in {"conductance", "current", "power", "setpoint"} & event.keys():
            times = [self.t, self.t + event.get("ramp", 0)]
            values = [self.value(element, key, self.t), event[key]]
            element["ramp", key], element[key] = "ramp" in event and (times, values), event[key]
            self.corners.append(times[1])
        if event.get("closed") and element["state"] != "closed":
            element.update(state="closed", extra=element.get("precharge_resistance"), hot=False)
            element["extra"], self.x[element["x"] + 1] = element["extra"] or 0, 0.0
            element["blocked"] = element.get("one_way")
        elif event.get("closed") is False and element["state"] == "closed":
            self.open(element)

    def act(self):
        """Do all that is due at this moment."""
        while self.events and self.events[0]["time"] <= self.t:
            self.apply(self.events.pop(0))
        while action := next((then for g, then in self.guards() if g(self.x) > 0), None):
            action()
        for each in self.lines + self.loads:
            if each.get("due") is not None and each["due"] <= self.t:
                each["due"] = None
                if "ends" in each:
                    self.trip(each)
                else:
                    each["on"] = True
                    self.note(each, "on")

    def run(self):
        self.corners = [self.duration, *(event["time"] for event in self.events)]
        while self.t < self.duration:
            self.act()
            timers = [each["due"] for each in self.lines + self.loads if each.get("due")]
            stop = min(time for time in self.corners + timers if time > self.t)
            guards = list(self.guards())
            events = [lambda _, x, g=g: g(x) for g, _ in guards]
            for each in events:
                each.terminal, each.direction = True, 1
            options = {"rtol": 1e-11, "atol": 1e-10, "dense_output": True, "events": events}
            found = solve_ivp(self.rates, (self.t, stop), self.x, "LSODA", **options)
            assert found.success
            self.t, self.x = found.t[-1], found.y[:, -1].copy()
            self.pieces.append((self.t, found.sol))
            for (_, then), times in zip(guards, found.t_events, strict=True):
                if len(times):
                    then()
        return self

    def voltages(self, times):
        """A row for each bus."""
        ends, found = np.array([end for end, _ in self.pieces]), []
        for time, k in zip(times, np.searchsorted(ends[:-1], times), strict=True):
            found.append(self.pieces[k][1](time)[: len(self.buses)])
        return np.array(found).T
