"""Tasks whose logs are played in Gymnasium environments."""
