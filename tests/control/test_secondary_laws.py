"""The secondary laws on random graphs and outages, with a grid that settles at once."""

import networkx as nx
import numpy as np
import pytest
from quasi_static import Loop, chain, pairs_of, random_grid, spread, two_halves

KINDS = ("consensus", "central")


def slow(*cases):
    return [pytest.param(*case, marks=pytest.mark.slow) for case in cases]


def converge(loop, most):
    """Run until shares agree to 1 % and the mean voltage is within 0.1 V. Return all rows."""
    blocks, end = [], loop.time + most
    while loop.time < end:
        blocks.append(loop.run(50))
        _, errors, shares = blocks[-1]
        if spread(shares[:, loop.enabled]).max() < 0.01 and np.abs(errors).max() < 0.1:
            return [np.concatenate(column) for column in zip(*blocks, strict=True)]
    raise AssertionError(f"no convergence in {most} periods")


def budget(loop):
    return (200 + 12 * loop.count**2) * (1 + loop.delay + loop.timeout // 6)


@pytest.mark.parametrize(
    ("kind", "seed", "count"),
    [(kind, seed, 2 + seed % 7) for kind in KINDS for seed in range(8)]
    + slow(*((kind, seed, 50 - 3 * (seed - 20)) for kind in KINDS for seed in range(20, 34))),
)
def test_sharing_converges_and_is_never_much_worse_than_droop(kind, seed, count):
    loop = Loop(random_grid(seed, count, kind))
    spreads = spread(converge(loop, budget(loop))[2])
    assert spreads.max() <= 1.1 * spreads[0]


@pytest.mark.parametrize(
    ("count", "shape", "ohms"),
    [
        (14, "ring", 1.0),
        (12, "feeder", 0.5),
        (20, "ring", 0.5),
        (30, "ring", 0.3),
        (50, "ring", 0.1),
    ],
)
def test_a_step_in_the_loads_sends_no_wave_along_the_grid(count, shape, ohms):
    spreads = spread(Loop(two_halves(count, shape, ohms)).run(8 * count)[2])
    assert spreads.max() <= 1.1 * spreads[0] and spreads[-1] < spreads.max()


@pytest.mark.parametrize("seed", [112, 114, 150, 165])
def test_lost_commands_do_not_spoil_sharing_that_droop_gets_nearly_right(seed):
    tables = random_grid(seed, {112: 3, 114: 4, 150: 8, 165: 2}[seed], "central")
    spreads = spread(converge(Loop(tables), 600)[2])
    assert tables["secondary"]["loss"] and spreads[0] < 0.15
    assert spreads.max() <= 1.1 * spreads[0]


def cut(loop, rng, how):
    """The links that stay up: none, all but one DGU's, or those on either side of a cut."""
    if how == "all":
        return np.zeros_like(loop.up)
    side = rng.permutation(loop.count) < (1 if how == "one" else rng.integers(1, loop.count))
    return ~side[loop.ends[0]] if loop.central else side[loop.ends[0]] == side[loop.ends[1]]


@pytest.mark.parametrize(
    ("kind", "seed", "count"),
    [(kind, seed, 2 + seed % 5) for kind in KINDS for seed in range(40, 46)]
    + slow(*((kind, seed, seed - 52) for kind in KINDS for seed in range(60, 72))),
)
def test_setpoints_hold_through_an_outage_and_recover_without_overshoot(kind, seed, count):
    rng, loop = np.random.default_rng(seed), Loop(random_grid(seed, count, kind))
    setpoints = converge(loop, budget(loop))[0][-1]
    loop.up = cut(loop, rng, ("all", "one", "some")[seed % 3])
    noticed = int(loop.timeout + 4 * count * (loop.delay + 2))
    assert spread(loop.run(noticed)[2]).max() < 0.02
    held = loop.setpoints
    assert held == pytest.approx(setpoints, abs=0.1)
    loop.loads = loop.loads + rng.uniform(0, 0.06, count)
    assert (loop.run(100)[0] == held).all()
    loop.up[:] = True
    _, errors, shares = converge(loop, budget(loop))
    assert errors[0] < -1 and errors.max() < 0.005 * 380
    assert spread(shares).max() <= 1.1 * max(spread(shares[0]), spread(loop.settle(loop.goal)[1]))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(80, 88))
def test_an_outage_at_any_moment_leaves_sharing_no_worse_than_droop(kind, seed):
    rng, loop = np.random.default_rng(seed), Loop(random_grid(seed, 2 + seed % 5, kind))
    first = spread(loop.run(1 + (seed - 80) ** 2 // 3)[2])[0]
    loop.up = cut(loop, rng, ("all", "one", "some")[seed % 3])
    setpoints, _, shares = loop.run(130)
    assert (setpoints[-20:] == setpoints[-1]).all()
    # The central controller takes back what the others got before it could know.
    assert spread(shares[-20 if loop.central and loop.up.any() else 0 :]).max() <= 1.1 * first


@pytest.mark.parametrize("seed", [0, 3, 4, 7, 8, 11])
def test_a_lost_link_in_a_graph_that_stays_connected_does_not_stop_control(seed):
    loop = Loop(random_grid(seed, 7))
    link = set(nx.find_cycle(loop.graph)[0])
    loop.run(10 * seed)
    loop.up = np.array([set(ends) != link for ends in loop.ends.T.tolist()])
    loop.loads = 1.5 * loop.loads
    converge(loop, 3 * budget(loop))


@pytest.mark.parametrize(("count", "ohms"), [(8, 0.3), (20, 0.1)])
def test_a_link_that_fails_and_returns_gives_no_kick(count, ohms):
    loop = Loop(two_halves(count, "ring", ohms))
    droop = spread(converge(loop, 500)[2][0])
    for up in (False, True):
        loop.up = np.array([up or set(ends) != {0, 1} for ends in loop.ends.T.tolist()])
        assert spread(loop.run(30 * count)[2]).max() < 0.35 * droop


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("shape", "tripped"), [("feeder", 2), ("star", 0), ("ring", 4)])
def test_a_tripped_dgu_neither_cuts_the_graph_nor_returns_with_a_surge(kind, shape, tripped):
    loop = Loop(chain([0.1, 0.04, 0.08, 0.12, 0.06], pairs_of(shape, 5), 0.1, kind))
    converge(loop, 300)
    loop.enabled[tripped] = False
    converge(loop, 1000)
    loop.loads = loop.loads / 2
    converge(loop, 1000)
    loop.run(200)
    loop.enabled[tripped] = True
    _, errors, shares = converge(loop, 400)
    # It starts below what each of the others carried in its place.
    assert shares[:, tripped].min() > 0 and shares[:, tripped].max() < 1.25 * shares[-1, tripped]
    assert np.abs(errors).max() < 0.005 * 380


def test_an_agent_is_moved_only_by_what_reaches_its_inbox():
    """News of a changed goal at one end of a feeder travels one link in each period."""
    loops = [Loop(two_halves(9, "feeder")) for _ in range(2)]
    readings = []
    for loop in loops:
        loop.run(60)
        readings.append(loop.settle(loop.setpoints))
    loops[1].law.members.setpoint[0] += 1.0
    for loop in loops:
        loop.settle = lambda _: readings[0]
    differs = np.not_equal(*(loop.run(7)[0] for loop in loops))
    assert differs.sum(axis=1).tolist() == list(range(7))
