"""Games, and their true values."""
