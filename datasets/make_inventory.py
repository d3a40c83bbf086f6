"""Makes the simulated sample log: python datasets/make_inventory.py datasets/inventory.csv"""

import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import offline_linrl as ol

SHOPS, DAYS = 300, 20

inventory = runpy.run_path(str(Path(__file__).parents[1] / "envs" / "inventory.py"))["Inventory"]
log = ol.collect(inventory(horizon=DAYS), SHOPS, seed=0)
table = {
    "episode": np.repeat([f"shop{number:03}" for number in range(SHOPS)], DAYS),
    "step": np.tile(np.arange(DAYS), SHOPS),
    "stock": log.observations,
    "action": [f"order {units}" for units in log.actions],
    "reward": log.rewards,
    "probability": log.behavior_probabilities.round(6),
}
pd.DataFrame(table).to_csv(sys.argv[1], index=False)
