"""Readable trees: growing one from an agent's values, keeping a budget with it, and acting by it."""
