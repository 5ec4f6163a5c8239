site_name: twint_jax
hooks: [docs/hooks.py]
exclude_docs: "/*.py"
use_directory_urls: false  # so that the site can be read straight from disk

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - A first tutorial: tutorial.md
  - Which family?: choosing.md
  - Families: families.md
  - NumPyro: numpyro.md
  - Fitting: fitting.md
  - Regression: regression.md
  - Your own curve or model: curves.md
  - The default estimator: robust.md
  - After the fit: after.md
  - Thousands of short series: pooling.md
  - Volatility and value at risk: garch.md
  - Data as it was measured: measured.md
  - Multivariate fits: multivariate.md
  - Accuracy: accuracy.md
  - Performance: performance.md
  - GPUs, devices and memory: devices.md
  - The paper, reproduced: paper.md
  - API reference: [api.md]  # to which docs/hooks.py adds a page for each module
  - Changelog: changelog.md
  - Contributing: contributing.md
  - How a fit works: internals.md

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              warn_missing_types: false  # a family's module lists the arguments that its functions share
            filters: ["!^_"]
            inherited_members: true
            heading_level: 1
            line_length: 80  # signatures are wrapped by ruff
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
