"""Times a ring with a breaker on every line against the plain ring. The two take turns."""

from __future__ import annotations

import warnings

import numpy as np

from benchmarks import grids, worker

TURNS = 15


def main() -> None:
    warnings.simplefilter("ignore")
    rings = grids.make("ring-1000"), grids.make("ring-1000-breakers")
    plain, guarded = np.transpose(
        [[worker.timed_run(ring)[0] for ring in rings] for _ in range(TURNS)]
    )
    print("| `world.run` | plain | with breakers | ratio (target: 1.3) |\n|---|---|---|---|")
    times = f"{np.median(plain):.3f} s | {np.median(guarded):.3f} s"
    print(f"| ring-1000 | {times} | {np.median(guarded / plain):.2f} |")


if __name__ == "__main__":
    main()
