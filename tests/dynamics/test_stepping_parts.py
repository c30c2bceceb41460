"""Each part of the stepping alone, with no world and no grid."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.polynomial import Legendre, Polynomial
from scipy.interpolate import pade

from mosaik_passive_dc.dynamics.exchange.collocation import NODES, remainder
from mosaik_passive_dc.dynamics.network.network import Step
from mosaik_passive_dc.dynamics.network.ports import Watch
from mosaik_passive_dc.dynamics.network.stepping.error_estimate import ErrorEstimator
from mosaik_passive_dc.dynamics.network.stepping.look_ahead import Phase, PlannedStep
from mosaik_passive_dc.dynamics.network.stepping.skipping.landing import part_left
from mosaik_passive_dc.dynamics.network.stepping.source_iteration import (
    Convergence,
    SourceIteration,
)
from mosaik_passive_dc.dynamics.network.stepping.step_budget import StepBudget
from mosaik_passive_dc.dynamics.network.stepping.step_controller import StepController
from mosaik_passive_dc.dynamics.network.stepping.thresholds import Thresholds, first_crossing
from mosaik_passive_dc.model.elements import Load
from mosaik_passive_dc.model.scenario import Integration
from mosaik_passive_dc.nodal.circuit import Circuit
from mosaik_passive_dc.nodal.layout import Layout

POINTS = np.append(0.0, NODES)


def below(bound, signal, overrun=1e-9):
    return Thresholds(signal(POINTS)[None], *np.array([[-np.inf], [bound], [overrun]]))


@pytest.mark.parametrize("seed", range(20))
def test_a_crossing_is_found_to_the_tick(seed):
    rng, ticks = np.random.default_rng(seed), 100_000
    # The locator samples a step at 40 intervals, so the roots lie further apart than one.
    signal = Polynomial.fromroots(rng.uniform(0.03, 0.45, 4).cumsum() + rng.uniform(0, 1))
    signal = -signal / signal(0)
    roots = [root for root in signal.roots() if root < 1]
    found = first_crossing([below(0.0, signal)], 7, 7 + ticks)
    if roots:
        assert found - 7 == pytest.approx(min(roots) * ticks + 1, abs=1.1)
    else:
        assert found is None


def test_a_crossing_out_and_back_between_two_stages_counts():
    bump = 0.01 - Polynomial([-0.43, 1]) ** 2
    assert bump(POINTS).max() < 0
    assert first_crossing([below(0.0, bump)], 0, 1000) == pytest.approx(331, abs=1)
    assert first_crossing([below(0.0, bump, overrun=0.02)], 0, 1000) is None


def test_the_earliest_of_several_kinds_of_threshold_wins():
    ramp = Polynomial([0, 1])
    found = first_crossing([below(0.8, ramp), below(0.25, ramp), below(2.0, ramp)], 0, 1000)
    assert found == pytest.approx(251, abs=1)


def test_the_controller_settles_on_the_longest_accurate_rung():
    controller, now = StepController(2**20), 0
    for _ in range(30):
        end, _ = controller.plan(now)
        error = ((end - now) / 5000) ** 5
        if controller.accepts(error):
            controller.taken(end - now, error, tried=True)
            now = end
        else:
            controller.refused(end - now, error)
    assert controller.length == 4096 and not controller.unproven and not controller.is_calm


def test_steps_end_at_stops_at_crossings_and_around_each_feedback_period():
    controller, ends = StepController(100, [70]), [0]
    controller.stop_at(30)
    controller.crossing = 120
    while ends[-1] < 200:
        ends.append(controller.plan(ends[-1])[0])
    assert ends == [0, 1, 30, 70, 71, 100, 120, 140, 141, 200]


@pytest.mark.parametrize(("decay", "gives_up_at"), [(1.0, 400), (0.999, None)])
def test_the_budget_ends_only_an_oscillation_that_lasts(decay, gives_up_at):
    budget = StepBudget(400)
    used_up = (count for count in range(1, 5000) if budget.spend(10, decay**count))
    assert next(used_up, None) == gives_up_at


@pytest.mark.parametrize(
    ("rate", "outcome", "rounds"),
    [
        (0.001, Convergence.QUICK, 2),
        (0.1, Convergence.SLOW, 4),
        (0.9, Convergence.FAILED, 6),
        (2.0, Convergence.FAILED, 4),
    ],
)
def test_the_sources_iteration_ends_by_its_rate(rate, outcome, rounds):
    iteration, values = SourceIteration(), np.cumsum(100 * rate ** np.arange(rounds))
    found = [iteration.add_round(np.full((1, 5), value), np.ones(1)) for value in values]
    assert found == [Convergence.PENDING] * (rounds - 1) + [outcome]


def test_looking_ahead_takes_a_tick_for_each_round():
    assert PlannedStep(10, 50, shortened=False, look_ahead=False).next_exchange == 50
    planned = PlannedStep(10, 50, shortened=False, look_ahead=True)
    course = [(planned.phase, planned.next_exchange)]
    for move in (planned.iterate, planned.iterate, planned.accept):
        move(None)
        course.append((planned.phase, planned.next_exchange))
    assert course == [
        (Phase.TO_TRY, 11),
        (Phase.ITERATING, 12),
        (Phase.ITERATING, 13),
        (Phase.ACCEPTED, 50),
    ]


@pytest.mark.parametrize("mode", [-3.0, -40.0, -5 + 30j, -1e4 + 1e5j])
def test_what_a_quasi_static_step_leaves_is_that_of_radaus_pade_form(mode):
    above, under = pade([1 / math.factorial(k) for k in range(10)], 5)
    assert remainder(np.array([2.0 * mode]))[0] == pytest.approx(above(2 * mode) / under(2 * mode))
    for count in (1, 3):
        left = abs((above(2 * mode / count) / under(2 * mode / count)) ** count - np.exp(2 * mode))
        assert part_left(np.array([mode], dtype=complex), 2.0, count)[0] >= left * (1 - 1e-6)


@pytest.mark.parametrize(("degree", "error", "curved"), [(1, 0, False), (3, 0, True), (5, 6, True)])
def test_the_error_estimate_is_the_top_coefficient_in_tolerances(degree, error, curved):
    layout = Layout(["a"], [Load(name="load", bus="a")], [], ["a"], np.array([48.0]))
    nothing = np.zeros(0, dtype=np.intp)
    network = SimpleNamespace(
        layout=layout,
        circuit=Circuit.initial(layout),
        ports=SimpleNamespace(watch=Watch(*[nothing] * 6)),
        state=np.array([48.0]),
        dgu_currents=np.ones(1),
    )
    shape = 2e-3 * Legendre.basis(degree, [0, 1])
    step = Step(0, 100, (shape(NODES) - shape(0))[None], np.ones((1, 5)), np.zeros((0, 6)))
    trial = ErrorEstimator(network, Integration()).estimate(step, jumped=False, unproven=False)
    assert trial.error == pytest.approx(error, abs=1e-9) and trial.curved == curved
