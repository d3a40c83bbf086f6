"""Other libraries' learners, to compare with."""
