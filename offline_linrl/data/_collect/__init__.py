"""Playing a policy in an environment."""
