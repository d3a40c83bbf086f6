"""The HTML page that explains a result. Nothing here bears on the verdict."""
