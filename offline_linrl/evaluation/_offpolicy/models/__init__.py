"""First stage: choose the method, and fit the models of the values and of the log."""
