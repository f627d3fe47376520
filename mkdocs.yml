site_name: coda-spark
use_directory_urls: false  # so that the site opens from a folder, with no server
theme:
  name: mkdocs
  highlightjs: false  # it would be fetched from another host
extra_css: [site.css]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
hooks: [docs/hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: ["docs/hooks.py:CodaDocstring"]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Home: README.md
  - Start:
      - start/first-result.md
      - start/xbot.md
      - start/actg175.md
      - start/stroke.md
      - start/omop.md
      - glossary.md
  - How to:
      - how-to/paper.md
      - how-to/patient-effects.md
      - how-to/notebook.md
      - how-to/borrow.md
      - how-to/outcomes.md
      - how-to/costs-and-caps.md
      - how-to/contraindications.md
      - how-to/network.md
      - how-to/federation.md
      - how-to/own-site.md
      - how-to/clusters.md
      - how-to/service.md
      - how-to/scheduling.md
  - Reference:
      - reference/settings.md
      - reference/commands.md
      - reference/runs.md
      - reference/python.md
      - reference/input.md
      - reference/formats.md
      - reference/output.md
      - reference/report.md
      - reference/warnings.md
      - reference/studies.md
      - reference/cohorts.md
      - reference/sepsis-cohorts.md
      - reference/disclosure.md
      - reference/messages.md
  - Method:
      - method.md
      - method/assumptions.md
      - method/nuisance-models.md
      - method/outcomes.md
      - method/rules.md
      - method/responders.md
      - method/evidence.md
      - method/benchmarks.md
      - method/cohort-checks.md
      - method/peers.md
