"""From a dataset to sums over its rows: samples, folds, blocks, and the shards that hold them."""
