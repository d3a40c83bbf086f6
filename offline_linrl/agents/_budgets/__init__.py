"""Policies that keep a budget: a price on spending, the search for it, and trees that keep it too."""
