"""Simulated tasks: each makes logs, and tells what a policy is truly worth."""
