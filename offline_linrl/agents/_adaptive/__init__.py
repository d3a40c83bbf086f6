"""The agents that choose their own settings."""
