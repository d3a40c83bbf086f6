"""Second stage: one score for each episode, whose mean is the policy's value."""
