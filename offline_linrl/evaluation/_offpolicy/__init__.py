"""A policy's value from logged episodes alone: models, then scores, then an interval and its adjustments."""
