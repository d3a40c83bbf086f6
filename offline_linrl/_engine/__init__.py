"""The backward pass and its parts, on which agents and estimates both stand. docs/architecture.md is the map."""
