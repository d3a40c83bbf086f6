"""What decisions use up: in one state, and over a policy's episodes."""
