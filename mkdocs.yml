# `python dev.py docs` builds this into build/site.
site_name: stealthbound
site_description: What a stealthy attacker can do to a control loop, with proofs that anyone can check
site_dir: build/site
use_directory_urls: false # so that the folder can be read with no server
strict: true
exclude_docs: hooks/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - docs/hooks/repository.py
  - docs/hooks/api.py

theme:
  name: material
  font: false # the site loads nothing from elsewhere
  features: [navigation.tabs, navigation.footer, navigation.prune, content.code.copy]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default }
    - { media: "(prefers-color-scheme: dark)", scheme: slate }

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            allow_inspection: false
            docstring_style: numpy
            # tests/test_docstrings.py decides what a docstring needs.
            docstring_options: { warnings: false }
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true

nav:
  - Home: index.md # README.md
  - Tutorial: tutorial.md
  - How-to:
      - From a log to a running monitor: how-to-log.md
      - Import a plant: import.md
      - From unsafe to a proved design: how-to-design.md
      - Calibrate on a clean log: calibrate.md
      - Check a proof: check.md
      - Audit a neural policy: how-to-audit.md
      - Prove the recovery after an alarm: through-alarm.md
      - Sweep a grid of designs: sweep.md
      - Train the agents: learning.md
      - Contribute: CONTRIBUTING.md
  - Explanation:
      - What a proof covers: guarantees.md
      - Verdicts and noise: verdicts.md
      - Which channels matter: channels.md
      - The best detector: synthesis.md
      - The three agents: agents.md
      - Auditing a learned detector: audit-detector.md
      - Auditing a recovery controller: audit-controller.md
      - Architecture: architecture.md
      - Differences from the paper: paper.md
  - Reference:
      - Glossary: glossary.md
      - Commands: commands.md
      - The model file: model-file.md
      - Bundled plants: plants.md
      - Detectors and tune: statistics.md
      - Log files: logs.md
      - Fitting a model: fit.md
      - Monitoring a log: monitor.md
      - The guard: guard.md
      - Export to C: export.md
      - Reports and plots: report.md
      - Network files: networks.md
      - Evaluating a run: evaluate.md
      - The run folder: run-format.md
      - Proof format: proof-format.md
      - The second checker: second-checker.md
      - Benchmarks: benchmarks.md
      - Python API:
          - Overview: api.md # hooks/api.py adds a page for each module
