site_name: mfcbf-gym
site_description: Safe control of large stochastic swarms
strict: true
hooks: [docs/hooks.py]
exclude_docs: hooks.py
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, examples, mfcbf_gym]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

not_in_nav: examples/*

markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list

nav:
  - Home: index.md
  - tutorial.md
  - How to:
      - site.md
      - robots.md
      - fleets.md
      - targets.md
      - flows.md
      - sensing.md
      - real-robots.md
      - flocks.md
      - filter.md
      - risk.md
      - training.md
      - multi-agent.md
      - benchmarks.md
      - rendering.md
      - own-task.md
      - own-filter.md
  - Reference:
      - tasks.md
      - scenarios.md
      - agents.md
      - suite.md
      - api.md
      - glossary.md
      - CHANGELOG.md
  - Background:
      - theory.md
      - paper.md
  - Results:
      - results.md
      - results-robots.md
      - results-sensing.md
      - results-flows.md
      - results-flocks.md
      - results-training.md
      - results-suite.md
      - speed.md
  - Development:
      - CONTRIBUTING.md
      - architecture.md
