"""How good a policy is: by rollouts, exactly, or from logged data."""
