"""Makes the simulated sample log: python datasets/make_renewals.py datasets/renewals.csv"""

import sys

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

CUSTOMERS = 3000
QUARTERS = 2
OFFERS = np.array(["nothing", "call", "discount"])


def new_customers(n, rng):
    people = pd.DataFrame(
        {
            "customer": [f"c{number:04}" for number in range(n)],
            "plan": rng.choice(["basic", "plus", "family"], n, p=[0.5, 0.3, 0.2]),
            "region": rng.choice(["north", "south", "east", "west"], n),
            "channel": rng.choice(["web", "shop", "comparison site"], n, p=[0.45, 0.25, 0.3]),
            "device": rng.choice(["phone", "laptop", "tv"], n),
            "autopay": rng.choice(["yes", "no"], n),
            "age": rng.integers(18, 80, n),
            "tenure": rng.geometric(0.05, n),
            "household": 1 + rng.poisson(1.2, n),
            "hours": rng.gamma(3, 4, n).round(1),
            "tickets": rng.poisson(0.7, n),
            "rating": rng.integers(1, 6, n),
        }
    )
    people["fee"] = people["plan"].map({"basic": 60, "plus": 90, "family": 120})
    return people


def staff_offers(people, rng):
    """The staff reward the loyal with discounts, and call those who watch little."""
    n = len(people)
    habits = softmax(
        np.column_stack([np.full(n, 0.4), 0.6 - people["hours"] / 15, people["tenure"] / 40 - 0.6]), axis=1
    )
    return OFFERS[(habits.cumsum(axis=1)[:, :-1] <= rng.random((n, 1))).sum(axis=1)]


def chance_of_leaving(people, offer):
    """A call calms those with tickets, and a discount keeps those who came from a comparison site."""
    complaints = 1.2 * np.minimum(people["tickets"], 2) * (offer != "call")
    thrift = 2.2 * (people["channel"] == "comparison site") * (offer != "discount")
    return expit(complaints + thrift - people["hours"] / 10 - people["tenure"] / 40 - 1.2)


def simulate(choose=None, customers=CUSTOMERS, seed=0):
    """The log under the staff's habits, or under `choose(table) -> offers`."""
    rng = np.random.default_rng(seed)
    people = new_customers(customers, rng)
    quarters = []
    for quarter in range(1, QUARTERS + 1):
        n = len(people)
        seen = people.assign(quarter=quarter, age=people["age"].mask(rng.random(n) < 0.04).astype("Int64"))
        seen["rating"] = seen["rating"].mask(rng.random(n) < 0.1).astype("Int64")
        usual = staff_offers(people, rng)  # Drawn in any case, so that every policy meets the same luck.
        offer = usual if choose is None else np.asarray(choose(seen))
        stays = rng.random(n) > chance_of_leaving(people, offer)
        income = stays * people["fee"] * np.where(offer == "discount", 0.7, 1)
        quarters.append(seen.assign(offer=offer, profit=income - 12 * (offer == "call")))
        hours = people["hours"].to_numpy()
        later = {"hours": (hours * rng.lognormal(0, 0.2, n)).round(1), "tickets": rng.poisson(0.7, n)}
        people = people.assign(**later, tenure=people["tenure"] + 3)[stays]
    log = pd.concat(quarters).sort_values(["customer", "quarter"]).round({"profit": 2})
    return log[["customer", "quarter", *people.columns[1:], "offer", "profit"]]


if __name__ == "__main__":
    simulate().to_csv(sys.argv[1], index=False)
