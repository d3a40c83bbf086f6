"""From a log to a verdict and its report."""
