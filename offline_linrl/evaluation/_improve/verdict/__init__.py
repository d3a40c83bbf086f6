"""The decision, in numbers: whether a learned policy is shown to beat the logged one."""
