"""The benchmark runners of scripts/."""

from types import SimpleNamespace

from scripts.benchmarks import quality


def test_drawn_tasks_are_summed_up_even_if_no_teacher_clearly_gains(capsys):
    run = quality.Run(behavior=0.0, cloning=0.0, agent=0.0, standard_error=1e9, seconds=0.0, learner="exact")
    quality.print_drawn(SimpleNamespace(map=lambda function, seeds: [run]), range(1))
    assert capsys.readouterr().out.endswith("Of 1, 0 are below their log and 0 below cloning.\n")
