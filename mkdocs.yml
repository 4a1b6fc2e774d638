site_name: eegfuse
site_description: Motor-imagery EEG decoding in JAX
use_directory_urls: false # the site also opens from a folder
exclude_docs: |
  _*.py
  __pycache__/
hooks: [docs/_site.py, docs/_models.py, docs/_reference.py]
extra_css: [style.css]

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

# A page of docs/ that is not listed here is added under "More".
nav:
  - Home: index.md
  - Start:
      - getting-started.md
      - tutorials/first-run.md
      - tutorials/own-recording.md
      - tutorials/study.md
      - examples.md
  - Guide:
      - your-data.md
      - models.md
      - methods.md
      - decoder.md
      - anycap.md
      - fusion.md
      - own-methods.md
      - sweeps.md
      - datasets.md
      - dirty-eeg.md
      - protocols-and-audits.md
      - reports.md
      - studies.md
      - live.md
      - scaling.md
      - accelerators.md
  - Measurements:
      - results.md
      - performance.md
  - Reference:
      - commands.md
      - settings.md
      - api.md
      - reference.md
      - formats.md
      - citations.md
  - Development:
      - architecture.md
      - CONTRIBUTING.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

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
          paths: [.]
          options:
            docstring_style: google
            extensions: [docs/_flax_fields.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
