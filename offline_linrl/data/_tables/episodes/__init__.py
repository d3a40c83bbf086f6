"""Stage 5: from rows to episodes, and what only whole episodes show."""
