"""The behavior policy. Cloning plays it, the adaptive agents keep near it, and estimates correct by it."""
