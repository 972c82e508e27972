site_name: jaxfilter
site_dir: build/site
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer, toc.integrate]
hooks: [docs/site.py]
exclude_docs: |
  site.py
  __pycache__/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            extensions: ["docs/site.py:Doctests"]
            heading_level: 2
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - tutorial.md
  - coming-from.md
  - gallery.md
  - Guides:
      - forecasting.md
      - tables.md
      - components.md
      - arima.md
      - counts.md
      - varma.md
      - factors.md
      - regimes.md
      - monitor.md
      - background.md
  - Your own model:
      - models.md
      - non-gaussian.md
      - inputs.md
      - fitting.md
      - learning.md
      - posterior.md
      - layers.md
      - study.md
      - accelerators.md
      - extending.md
  - Methods:
      - methods.md
      - kalman.md
      - linearised.md
      - particle.md
      - ensemble.md
      - rao-blackwell.md
      - grid.md
      - trellis.md
      - kitagawa.md
      - aslan.md
  - Reference:
      - api.md
      - docstrings.md
      - cli.md
      - files.md
      - configs.md
      - benchmarks.md
      - architecture.md
