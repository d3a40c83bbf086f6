"""When two computed numbers count as equal."""

ROUNDING = 1e-9  # A difference below this share of the numbers' scale is taken for rounding error.
