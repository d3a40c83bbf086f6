"""Third stage: from the scores to a point estimate and its confidence interval."""
