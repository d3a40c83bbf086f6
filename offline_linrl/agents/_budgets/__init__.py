"""Policies that keep a budget: a price on spending, and the search for it."""
