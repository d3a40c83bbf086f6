site_name: offline-linrl
strict: true
theme:
  name: readthedocs
  highlightjs: false
hooks: [scripts/docs/site_pages.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_", "!^learn$"]
            heading_level: 3
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: false
            show_source: false
nav:
  - index.md
  - tutorial.md
  - With a table: [logs.md, formats.md, reading.md, trust.md, verdict.md, budgets.md, shipping.md]
  - With an environment: [data.md, environments.md, neighbours.md]
  - Agents: [adaptive.md, observations.md, history.md, features.md, amounts.md, games.md]
  - The paper: [algorithms.md, experiments.md, paper.md]
  - benchmarks.md
  - Reference: [functions.md, commands.md, performance.md, files.md, extending.md, architecture.md]
