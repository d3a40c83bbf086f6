"""Other libraries' files and buffers. Each reader lays out `Steps`, which `steps.to_dataset` cuts into episodes."""
