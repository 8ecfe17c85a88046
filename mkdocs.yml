site_name: dcrm
site_description: Neural surrogates for parametric PDEs, trained without labels
use_directory_urls: false  # so that the site opens from a folder, with no server

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - How-to:
      - families.md
      - parts.md
      - convergence.md
      - training.md
      - own-loop.md
      - reports.md
      - scaling.md
      - your-own-data.md
      - effective.md
      - batches.md
      - heat.md
      - nonlinear.md
      - history.md
      - gradients.md
      - physics.md
      - extending.md
      - gallery.md
  - Explanation:
      - method.md
      - study.md
      - models.md
      - engine.md
      - cut-cells.md
      - supports.md
      - elements.md
      - surface-results.md
      - error-bound.md
      - trust.md
  - Reference:
      - reference.md
      - files.md
      - formats.md
      - scans.md
      - tables.md
      - limits.md
      - accuracy.md
      - benchmarks.md
      - development.md

extra_css: [wide.css]
hooks: [scripts/site_hooks.py]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            # The fields of pydantic's dataclasses are not seen as parameters; a test checks them.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
