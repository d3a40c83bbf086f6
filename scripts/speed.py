"""Times the main job. Run: python scripts/speed.py"""

import statistics
import subprocess
import sys
import time

import gymnasium as gym

import offline_linrl as ol


def median_seconds(work, repeats=7):
    def once():
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return statistics.median(once() for _ in range(repeats))


if __name__ == "__main__":
    env = gym.make("offline_linrl/TwoState-v0", horizon=20)
    print(
        "import:",
        median_seconds(lambda: subprocess.run([sys.executable, "-c", "import offline_linrl"], check=True)),
    )
    print("collect and fit:", median_seconds(lambda: ol.LinPEVIADVPlus().fit(ol.collect(env, 1000, seed=0))))
