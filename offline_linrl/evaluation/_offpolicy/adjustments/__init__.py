"""Fourth stage: widen the interval for errors that the spread of the scores does not show."""
