"""What agents of earlier releases need in order to act as they did. Nothing here learns."""
