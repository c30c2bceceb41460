"""Your own agents restore the voltage, talking over links with delay and loss."""

import mosaik
import mosaik_api_v3

import mosaik_passive_dc as mpdc

PERIOD = 20_000  # ticks of 1 µs


class Agents(mosaik_api_v3.Simulator):
    """Each agent raises its setpoint while its bus is low, and leans towards its neighbours."""

    def __init__(self):
        attrs = ["V[V]", "inbox", "V_set[V]"]
        super().__init__({"models": {"Agent": {"public": True, "params": [], "attrs": attrs}}})

    def create(self, num, model):
        self.setpoints = {f"agent{k}": 48.0 for k in range(num)}
        return [{"eid": eid, "type": model} for eid in self.setpoints]

    def step(self, time, inputs, max_advance):
        for eid, own in self.setpoints.items():
            (voltage,) = inputs[eid]["V[V]"].values()
            disagreement = sum(heard - own for heard in inputs[eid]["inbox"].values())
            self.setpoints[eid] += 0.2 * (48.0 - voltage) + 0.1 * disagreement
        return time + PERIOD

    def get_data(self, outputs):
        return {eid: {"V_set[V]": self.setpoints[eid]} for eid in outputs}


SIM_CONFIG = {**mpdc.SIM_CONFIG, "Agents": {"python": f"{__name__}:Agents"}}

with mosaik.World(SIM_CONFIG, time_resolution=1e-6) as world:
    network = world.start("Network", step_size=PERIOD, feedback_period=PERIOD)
    agents = world.start("Agents").Agent.create(2)
    links = world.start("Link", step_size=PERIOD)
    buses = [network.Bus(name=f"bus{k}") for k in range(2)]
    network.Line(name="line", from_bus="bus0", to_bus="bus1", resistance=0.05, inductance=2.1e-6)
    network.Load(name="load", bus="bus1", conductance=0.2)
    for k, (agent, bus) in enumerate(zip(agents, buses, strict=True)):
        dgu = world.start("DGU").DGU(
            name=f"dgu{k}",
            resistance=0.2,
            inductance=1.8e-3,
            capacitance=2.2e-3,
            virtual_resistance=1.0,
            setpoint=48.0,
        )
        mpdc.connect_dgu(world, dgu, bus)
        world.connect(dgu, agent, "V[V]")
        world.connect(agent, dgu, "V_set[V]", time_shifted=1, initial_data={"V_set[V]": 48.0})
        link = links.Link(name=f"from agent{k}", delay=0.04, loss=0.2, initial=48.0)
        world.connect(agent, link, ("V_set[V]", "sent"))
        inbox, first = ("delivered", "inbox"), {"delivered": 48.0}
        world.connect(link, agents[1 - k], inbox, time_shifted=1, initial_data=first)
    recorder = mpdc.record(world, extra=[(agent, "V_set[V]") for agent in agents])
    world.run(until=150 * PERIOD)

results = recorder.results()
mean = sum(results[f"{bus.eid}.V[V]"][-1] for bus in buses) / 2
print(f"The mean voltage ends at {mean:.2f} V.")
results.save("results/own_agent")
