"""Cross-fitting: each episode is scored under models that were fitted on others."""

FOLDS = 3  # Any other episodes that may serve for fitting count as one of them.
