"""The backward pass: its regression, its penalties and its choice of actions."""
