site_name: jbeam
site_description: A differentiable simulator and automatic tuner for adaptive vibration control

# The site loads nothing from the network, and opens from a folder as well as from a server.
use_directory_urls: false
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
extra_css: [style.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Command line: command-line.md
  - Describe:
      - A laboratory beam: beam.md
      - Your structure: your-structure.md
      - Your controller: your-controller.md
      - The harmonic controller: harmonic.md
  - Work with a rig:
      - Identify: identify.md
      - Tuning: tuning.md
      - A working day: field.md
      - No model needed: learning.md
      - Export: export.md
      - Simulink and real-time targets: fmu.md
      - Going to a rig: rig.md
  - Study:
      - Sensitivity: sensitivity.md
      - Sweeps, GPUs and clusters: sweeps.md
  - Notebooks:
      - notebooks/1-the-paper.md
      - notebooks/2-tuning.md
      - notebooks/3-sensitivity.md
      - notebooks/4-your-own.md
      - notebooks/5-a-working-day.md
  - Results:
      - Reproduction and findings: reproduction.md
      - Active suspension: suspension.md
      - Benchmarks: benchmarks.md
  - Look up:
      - Method: method.md
      - Metrics: metrics.md
      - Scenario keys: scenario.md
      - File formats: files.md
      - Python overview: api.md
      - Python reference: reference.md
      - Glossary: glossary.md
  - Develop:
      - Architecture: architecture.md
      - Contributing: contributing.md

validation:
  omitted_files: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [docs/hooks.py]
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false
            separate_signature: true
            show_signature_annotations: false
            docstring_options: {warn_missing_types: false}

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight
  - pymdownx.superfences
