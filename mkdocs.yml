site_name: jaxfish
site_description: A differentiable solver for fishery bioeconomics
strict: true
hooks: [docs/theme/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
watch: [jaxfish]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

# The pages under reference/ are made from the code by docs/theme/hooks.py.
nav:
  - Home: index.md
  - First steps:
      - Getting started: getting-started.md
      - The explorer: explorer.md
      - The problem that is solved: problem.md
  - Tutorials:
      - Optimal harvesting: control.md
      - The long run: long-run.md
      - A sensitivity study: studies.md
      - Fitting a stock: fitting.md
      - Fitting any model: fitting-models.md
      - Harvest advice: advice.md
  - How-to:
      - Write your own model: own-model.md
      - Find equilibria and steady states: analysis.md
      - Add zones and reserves: zones.md
      - Add noise and feedback: feedback.md
      - Read catch tables: catch-tables.md
      - Run large studies: large-runs.md
  - Methods:
      - Numerical methods: methods.md
      - Limits: limits.md
      - Benchmarks: benchmarks.md
      - The source papers: papers.md
  - Reference:
      - Scenario files: scenarios.md
      - Verbs and features: features.md
      - Command line:
          - Overview: command-line.md
          - Every flag: reference/commands.md
      - Python API:
          - Overview: api.md
          - Problems and scenarios: reference/problems.md
          - Simulating and optimising: reference/solving.md
          - The long run: reference/analysis.md
          - Uncertainty: reference/uncertainty.md
          - Fitting and advice: reference/fitting.md
          - Files: reference/files.md
          - jaxfish.models: reference/models.md
          - jaxfish.plot: reference/plot.md
      - Examples: reference/examples.md
      - Development: development.md

theme:
  name: material
  font: false # The system's own fonts, so that nothing is fetched.
  logo: theme/icon.svg
  favicon: theme/icon.svg
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.top
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: custom
      accent: custom
      toggle: { icon: material/weather-night, name: Switch to dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: custom
      accent: custom
      toggle: { icon: material/weather-sunny, name: Switch to light }
extra_css: [theme/style.css]

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.betterem: { smart_enable: all }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search:
      separator: '[\s\-_,:!=\[\]()"`/]+|\.(?!\d)'
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/theme/docstrings.py]
            docstring_style: google
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false
            filters: ["!^_"]
            inherited_members: [ok, message]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true
