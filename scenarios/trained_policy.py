"""The cross-entropy method learns to hold a load's voltage through load steps. It needs Gymnasium.

The policy is linear: setpoint = a + b·(48 V − voltage) + c·current. Each copy tries one.
"""

import numpy as np

import mosaik_passive_dc as mpdc
from mosaik_passive_dc.gym import GridVectorEnv

PERIOD, COPIES, ELITE, ROUNDS = 0.01, 64, 8, 12
OBSERVATIONS, SETPOINT, BOUNDS = ["bus4.V[V]", "dgu1.I_out[A]"], "dgu1.V_set[V]", (40.0, 70.0)
PAPER = mpdc.load_example("paper").to_dict()


def random_load(generator):
    steps = [
        {"time": time, "target": "load4", "conductance": generator.uniform(0.05, 0.3)}
        for time in (0.0, 0.3, 0.6)
    ]
    return mpdc.scenario_from_dict(
        PAPER | {"simulation": {"duration": 0.9, "step": 0.1}, "event": steps}
    )


def policy(weights, observations):
    volts, amperes = np.transpose(observations)
    return np.clip(
        weights[..., 0] + weights[..., 1] * (48 - volts) + weights[..., 2] * amperes, *BOUNDS
    )


grids = GridVectorEnv(
    random_load,
    num_envs=COPIES,
    period=PERIOD,
    observations=OBSERVATIONS,
    actions={SETPOINT: BOUNDS},
    reward=lambda observation, action: -((observation[..., 0] - 48) ** 2),
)


def errors(weights, seed):
    """V: the rms error of each copy, which has its own row of weights."""
    (observations, _), rewards, ended = grids.reset(seed=seed), [], False
    while not ended:
        observations, reward, terminated, truncated, _ = grids.step(
            policy(weights, observations)[:, None]
        )
        rewards.append(reward)
        ended = (terminated | truncated).all()
    return np.sqrt(-np.mean(rewards, axis=0))


generator = np.random.default_rng(0)
mean, spread = np.array([50.0, 0.0, 0.0]), np.array([4.0, 0.5, 0.5])
for round_ in range(ROUNDS):
    tried = generator.normal(mean, spread, (COPIES, 3))
    elite = tried[
        errors(tried, seed=[round_] * COPIES).argsort()[:ELITE]
    ]  # All meet the same loads.
    mean, spread = elite.mean(axis=0), elite.std(axis=0) + spread / 2

# Both are judged on loads that the training has not seen.
learnt = errors(np.tile(mean, (COPIES, 1)), seed=1000).mean()
fixed = min(
    errors(np.tile([volts, 0, 0], (COPIES, 1)), seed=1000).mean() for volts in range(54, 63, 2)
)
print(f"The rms error is {learnt:.2f} V with the policy, and {fixed:.2f} V at the best constant.")
print("The policy wins." if learnt < fixed else "The policy loses.")

with mpdc.start(random_load(generator), PERIOD) as grid:
    while not grid.done:
        grid.step({SETPOINT: policy(mean, [grid[column] for column in OBSERVATIONS])})
grid.results().save("results/trained_policy")
