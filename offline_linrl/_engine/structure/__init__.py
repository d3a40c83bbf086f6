"""Tests of how a log is built: whether its steps differ, its past matters, or its groups share their luck."""
