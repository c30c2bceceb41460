"""A primary controller in another simulator."""

import mosaik_api_v3
import numpy as np
import pytest
from grids import FILTER, PAPER_GAINS, dgu, event, grid, load, run
from partners import new_world
from scipy.linalg import expm

import mosaik_passive_dc as mpdc

PERIOD, SAMPLES, STEP_AT = 100, 250, 50  # ticks of 1 µs, and counts of periods
r, l, c, g, z = FILTER.values()
TABLES = grid(
    [dgu("dgu1", "a", controller="external")],
    [load("load1", "a", conductance=0.1)],
    events=[event(STEP_AT * PERIOD / 1e6, "load1", conductance=0.3)],
    duration=SAMPLES * PERIOD / 1e6,
    step=0.01,
)
V0 = 48 / 1.1
U0 = V0 + r * (0.1 + g) * V0

pytestmark = pytest.mark.filterwarnings("ignore:.*its controller is external")


class Law:
    """The paper's law, sampled. It starts from the command that holds the grid at rest."""

    integral = None

    def __call__(self, i, v, i_out):
        k1, k2, k3 = PAPER_GAINS
        if self.integral is None:
            self.integral = (v + r * i - k1 * i - k2 * v) / k3
        self.integral += PERIOD / 1e6 * (v - 48 + z * i_out)
        return k1 * i + k2 * v + k3 * self.integral


class Controller(mosaik_api_v3.Simulator):
    MEASURED = ("I_filter[A]", "V[V]", "I_out[A]")

    def __init__(self):
        model = {"public": True, "params": [], "attrs": [*self.MEASURED, "U_set[V]"]}
        super().__init__({"type": "time-based", "models": {"Law": model}})
        self.law = Law()

    def create(self, num, model):
        return [{"eid": "law", "type": model}]

    def step(self, time, inputs, max_advance):
        self.u = self.law(*(sum(inputs["law"][key].values()) for key in self.MEASURED))
        return time + PERIOD

    def get_data(self, outputs):
        return {"law": {"U_set[V]": self.u}}


def exactly(shift):
    """The voltage at each sample, if a command acts `shift` ticks after its measurement."""
    x, law, G, voltages = np.array([(0.1 + g) * V0, V0, U0]), Law(), 0.1, []
    for k in range(SAMPLES + 1):
        voltages.append(x[1])
        u, G = law(x[0], x[1], G * x[1]), 0.3 if k >= STEP_AT else 0.1
        A = np.array([[-r / l, -1 / l, 1 / l], [1 / c, -(g + G) / c, 0], [0, 0, 0]]) / 1e6
        x = expm(A * (PERIOD - shift)) @ [*(expm(A * shift) @ x)[:2], u]
    return voltages


def controlled(shift, feedback_period=PERIOD):
    with new_world(config={"Controller": {"python": f"{__name__}:Controller"}}) as world:
        scenario = mpdc.scenario_from_dict(TABLES)
        own = mpdc.build(world, scenario, feedback_period=feedback_period)["dgu1"]
        law = world.start("Controller").Law()
        world.connect(own, law, *Controller.MEASURED)
        world.connect(law, own, "U_set[V]", time_shifted=shift, initial_data={"U_set[V]": U0})
        recorder = mpdc.record(world)
        world.run(until=SAMPLES * PERIOD + 1, print_progress=False)
    return recorder.results()


@pytest.mark.parametrize("shift", [1, PERIOD])
def test_it_is_sampled_exactly_in_at_most_three_exchanges_a_sample(shift):
    results = controlled(shift)
    sampled = np.interp(np.arange(SAMPLES + 1) * PERIOD / 1e6, results.time, results["a.V[V]"])
    np.testing.assert_allclose(sampled, exactly(shift), rtol=0, atol=1e-6)
    assert results.summary["steps"] <= 3 * len(sampled) and np.ptp(sampled) > 5
    assert not results.certified and results.summary["stability"] == "unknown"


def test_without_feedback_period_the_lost_commands_are_reported():
    with pytest.warns(
        mpdc.GridWarning, match=r"U_set\[V\] from Controller-0.law .*feedback_period"
    ):
        controlled(1, None)


def test_without_a_controller_it_is_refused_by_name():
    with pytest.raises(mpdc.InputError, match='dgu1: controller = "external" needs another'):
        run(TABLES)
