"""Regressions on landmark features of the state, for the behavior policy and the anchored learner."""
