"""Learning the features of the values: metrics, leaves, and products with continuous actions."""
