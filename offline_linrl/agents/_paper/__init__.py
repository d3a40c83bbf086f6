"""The paper's agents."""
