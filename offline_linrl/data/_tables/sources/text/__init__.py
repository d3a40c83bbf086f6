"""Tables in text files: with separators, in JSON, or in the format of Vowpal Wabbit."""
