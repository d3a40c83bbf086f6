"""Doubts about the log itself, which no estimate can settle."""

from offline_linrl.data._dataset import Dataset


def objection_to(dataset: Dataset) -> str | None:
    """What was noticed in reading the log that bars a "Better" until the user has answered it."""
    record = dataset.metadata.get("log", {})
    if suspects := record.get("suspects"):
        return (
            f"The policy seems better, but it looks at {', '.join(map(repr, suspects))}, which may be an outcome of "
            "the decision. Name the observations (--observations), with that column only if it was known beforehand."
        )
    if uncounted := record.get("uncounted"):
        return (
            f"The policy seems better, but {uncounted[0]!r} does not count in that. Name the reward and the cost "
            "(--reward, --cost), or the one that alone should count."
        )
    if flags := record.get("survival_flags"):
        return (
            f"The policy seems better, but {', '.join(map(repr, flags))} suggests that some outcomes were cut short, "
            "and they count here as if they were final."
        )
    return None
