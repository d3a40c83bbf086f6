"""Simulated tables of decisions, in which any policy's true value can be measured."""

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

import offline_linrl as ol


class Table:
    """A task whose episodes all advance together. The state is a dict of columns; those named "_..." stay hidden."""

    title: str
    horizon, episodes, n_actions = 1, 10_000, 2
    trials = 20_000  # Episodes to measure a value with.
    randomised = False  # Whether the log records its probabilities.
    options: dict = {}  # noqa: RUF012  For read_log.

    def reset(self, rng, n):
        raise NotImplementedError

    def chances(self, state, step):
        """The logged policy, as (n, actions) or one row for all."""
        return np.full(self.n_actions, 1 / self.n_actions)

    def draw(self, dice, state, step):
        """The logged actions, and their probabilities."""
        n = len(state["_episode"])
        chances = np.broadcast_to(self.chances(state, step), (n, self.n_actions))
        action = (chances.cumsum(axis=1)[:, :-1] <= dice.random((n, 1))).sum(axis=1)
        return action, chances[np.arange(n), action]

    def step(self, rng, state, action, step):
        """The rewards, and the columns that change. "_ended" flags the episodes that end early."""
        raise NotImplementedError

    def _play(self, seed, n, choose):
        rng, dice = (np.random.default_rng([seed, stream]) for stream in (0, 1))
        state = {**self.reset(rng, n), "_episode": np.arange(n)}
        for step in range(self.horizon):
            n, seen = len(state["_episode"]), {name: own for name, own in state.items() if name[0] != "_"}
            if choose is None:
                action, chance = self.draw(dice, state, step)
                seen |= {"propensity": chance} if self.randomised else {}
            else:
                cases = pd.DataFrame(seen, state["_episode"])
                action = np.asarray(choose(cases, step), float if self.options.get("continuous") else int)
            reward, changes = self.step(rng, state, action, step)
            ended = changes.pop("_ended", np.zeros(n, bool)) | (step == self.horizon - 1)
            yield {
                **seen,
                "episode": state["_episode"],
                "step": step,
                "action": action,
                "reward": reward,
                "done": ended,
            }
            if ended.all():
                return
            state = {name: own[~ended] for name, own in (state | changes).items()}

    def frame(self, seed, episodes=None):
        steps = map(pd.DataFrame, self._play(seed, episodes or self.episodes, None))
        return pd.concat(steps).sort_values(["episode", "step"], ignore_index=True)

    def log(self, seed, episodes=None, **options):
        return ol.read_log(self.frame(seed, episodes), **self.options | options)

    def logged(self, log):
        return self.score()

    def score(self, policy=None):
        """The mean return of an agent, of a function of a frame and the step, or with None of the logged policy."""
        earlier = []

        def advised(cases, step):
            if "history" not in getattr(policy, "chosen_", {}):
                advice = policy.recommend(cases, step=step)
            else:
                now = cases.assign(episode=cases.index, step=step)
                advice = policy.recommend(pd.concat([*map(pd.DataFrame, earlier), now], ignore_index=True))
            actions = advice["recommended_action"].iloc[-len(cases) :]
            return actions.where(actions.notna(), 0)

        for rows in self._play(10**6, self.trials, advised if hasattr(policy, "recommend") else policy):
            earlier.append(rows)
        return sum(rows["reward"].sum() for rows in earlier) / self.trials


def normals(rng, n, count, name="x"):
    return {f"{name}{i}": column for i, column in enumerate(rng.normal(size=(count, n)))}


def coin(chance):
    return np.column_stack([1 - chance, chance])


def happens(rng, logit):
    return rng.random(len(logit)) < expit(logit)


def explored(logits, share):
    return (1 - share) * softmax(np.column_stack(logits), axis=1) + share / len(logits)
