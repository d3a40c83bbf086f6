"""How the adaptive agents learn: the exact learner, the anchored one, the rule between them, and games."""
